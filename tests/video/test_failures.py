import importlib
import re
import sys
import threading
import tracemalloc
from unittest import mock

import av
import numpy as np
import pytest
from PIL import Image

from lsr_torch import extras
from lsr_torch.errors import MediaError, MissingExtraError, UsageError
from lsr_torch.media.video import is_video
from lsr_torch.upscaling.video import pipeline, upscale_frames, upscale_video

LONG = range(0, 1200, 40)
KINDS = [("in.mp4", "libx264"), ("in.mkv", "libx264"), ("in.mkv", "ffv1"), ("in.webm", "libvpx-vp9")]


def pipeline_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("lsr-video")]


def test_clips_are_known_by_content(make_clip, tmp_path):
    for name, codec in [*KINDS, ("in.mov", "libx264")]:
        assert is_video(make_clip(name, codec).rename(tmp_path / "clip.png"))
    for kind in ("AVIF", "PNG"):
        Image.new("RGB", (8, 8)).save(tmp_path / "still.mp4", kind)
        assert not is_video(tmp_path / "still.mp4")
    (tmp_path / "heic.mp4").write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")
    (tmp_path / "text.mp4").write_text("The free software")
    assert not any(is_video(tmp_path / name) for name in ("heic.mp4", "text.mp4", "missing.mp4", "."))


def test_pyav_is_imported_only_to_open_a_clip(monkeypatch):
    modules = {name: module for name, module in sys.modules.items() if not re.match(r"av\b|lsr_torch.*\.video", name)}
    for package in ("lsr_torch.media", "lsr_torch.upscaling"):
        monkeypatch.delattr(f"{package}.video")
    with mock.patch.dict(sys.modules, modules | {"av": None}, clear=True):
        assert importlib.import_module("lsr_torch.upscaling.video").upscale_video is not upscale_video


def test_a_missing_extra_says_how_to_install_it(make_clip, upscale, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(MissingExtraError, match=r"lsr-torch\[video\]"):
        upscale(make_clip())


@pytest.mark.parametrize(("name", "codec"), KINDS)
@pytest.mark.parametrize("harm", ["cut", "overwritten", "header only"])
def test_a_damaged_clip_is_refused_and_leaves_nothing(make_clip, upscale, tmp_path, name, codec, harm):
    source = make_clip(name, codec, times=LONG, muxing={"movflags": "faststart"} if "mp4" in name else None)
    whole = source.read_bytes()
    middle = len(whole) * 2 // 3
    harmed = {
        "cut": whole[:middle],
        "overwritten": whole[:middle] + bytes(len(whole) // 8) + whole[middle + len(whole) // 8 :],
        "header only": whole[:30],
    }
    source.write_bytes(harmed[harm])
    level = av.logging.get_level()  # An older torchvision sets one when it is imported.
    with pytest.raises(MediaError, match=rf"{name}: the clip is (damaged|cut short)"):
        upscale(source)
    assert list(tmp_path.iterdir()) == [source]
    assert not pipeline_threads()
    assert av.logging.get_level() == level


def test_a_failed_checksum_is_damage(make_clip, upscale):
    source = make_clip(times=LONG, options={"level": "3"})
    with av.open(source) as clip:
        packet = list(clip.demux())[10]
    content = bytearray(source.read_bytes())
    content[packet.pos + packet.size // 3] ^= 1
    source.write_bytes(content)
    with pytest.raises(MediaError, match=r"damaged near 0\.36 s"):
        upscale(source)


def test_live_recordings_and_trailers_are_not_damage(make_clip, upscale):
    trailed = make_clip("trailed.mp4", "libx264")
    trailed.write_bytes(trailed.read_bytes() + b"a camera's own notes")
    fragmented = make_clip("fragmented.mp4", "libx264", muxing={"movflags": "frag_keyframe+empty_moov"})
    for source in (trailed, fragmented, make_clip(muxing={"live": "1"})):
        assert len(upscale(source).frames) == 5


def test_only_local_clips_are_opened(make_clip, upscale, tmp_path, monkeypatch):
    source = make_clip()
    playlist = tmp_path / "list.mp4"
    playlist.write_text(f"ffconcat version 1.0\nfile {source.name}\n")
    with pytest.raises(MediaError, match="it is a playlist"):
        upscale(playlist)
    with pytest.raises(MediaError, match="only local files"):
        upscale(f"concat:{source}")
    if sys.platform != "win32":
        monkeypatch.chdir(tmp_path)
        assert len(upscale(source.rename("concat:odd name.mkv"), "concat:out.mkv").frames) == 5


def test_sound_alone_is_no_clip(tmp_path, upscale):
    with av.open(tmp_path / "sound.mkv", "w") as output:
        stream = output.add_stream("flac", 8000, layout="mono")
        sound = av.AudioFrame.from_ndarray(np.zeros((1, 800), np.int16), layout="mono")
        sound.sample_rate, sound.pts = 8000, 0
        output.mux(stream.encode(sound) + stream.encode(None))
    with pytest.raises(MediaError, match="holds no video"):
        upscale(tmp_path / "sound.mkv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "out.png"}, "must end in"),
        ({"name": "in.mkv"}, "never written over"),
        ({"codec": "divx"}, "unknown codec"),
        ({"codec": "h264", "name": "out.webm"}, "WebM cannot hold h264"),
        ({"codec": "vp9", "name": "out.mov"}, "MOV cannot hold vp9"),
        ({"codec": "ffv1", "crf": 3}, "takes no crf"),
        ({"crf": 52}, "from 0 to 51"),
        ({"deinterlace": True}, "one of auto, on, off"),
        ({"field_order": "top"}, "one of auto, tff, bff"),
        ({"field_rate": True, "deinterlace": "off"}, "needs deinterlacing"),
        ({"size": (0, 10)}, "above 0"),
        ({"size": (10**6, 10**6)}, "larger than"),
    ],
)
def test_a_wrong_call(make_clip, upscale, tmp_path, options, message):
    source = make_clip()
    with pytest.raises(UsageError, match=message):
        upscale(source, **options)
    assert list(tmp_path.iterdir()) == [source]


def test_an_encoder_that_refuses_is_named(make_clip, upscale, tmp_path):
    source = make_clip(size=(2, 2))
    with pytest.raises(MediaError, match=r"out\.mp4: the clip cannot be written as 4x4 libx265"):
        upscale(source, "out.mp4", codec="hevc")
    assert list(tmp_path.iterdir()) == [source]


def test_an_interrupted_run_leaves_the_old_output(make_clip, double, tmp_path):
    source, target, model, calls = make_clip(times=LONG), tmp_path / "out.mp4", double(), []
    target.write_text("old")

    def interrupt(module, inputs):
        calls.append(sorted(path.suffix for path in tmp_path.iterdir()))
        if len(calls) == 20:
            raise KeyboardInterrupt

    model.register_forward_pre_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        upscale_video(source, target, model, progress=False)
    assert calls[-1] == [".mkv", ".mp4", ".partial"]
    assert (sorted(tmp_path.iterdir()), target.read_text()) == ([source, target], "old")
    assert not pipeline_threads()


def test_an_abandoned_iterator_stops_its_threads(make_clip, double, monkeypatch):
    monkeypatch.setattr(pipeline, "FRAMES_AT_ONCE", 1)  # A pool starts further threads only while it is busy.
    frames = upscale_frames(make_clip(times=LONG), double())
    next(frames)
    assert len(pipeline_threads()) == 2
    del frames
    assert not pipeline_threads()


def test_memory_does_not_grow_with_length(make_clip, double, tmp_path):
    peaks = []
    for count in (12, 120):
        source = make_clip(times=range(0, 40 * count, 40))
        tracemalloc.start()
        upscale_video(source, tmp_path / "out.mkv", double(), codec="ffv1", progress=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 30 * 96 * 128  # Holding the frames would take over 100 planes more.


def test_progress_in_a_log_is_plain_lines(make_clip, upscale, capsys, monkeypatch):
    monkeypatch.setattr("lsr_torch.progress.SECONDS_BETWEEN_LINES", 1e-9)
    upscale(make_clip(), progress=True)
    assert re.fullmatch(r"(in\.mkv \d+%, \S+ gone, \S+ left\n)+", capsys.readouterr().err)


def test_progress_on_a_terminal_shows_the_rate_and_the_time_left(make_clip, upscale, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    upscale(make_clip(), progress=True)
    assert re.search(r"5/5 \[[\d:]+<00:00, +[\d.]+(frame/s|s/frame)", capsys.readouterr().err)
