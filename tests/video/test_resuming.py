import os
import shutil
from contextlib import suppress

import numpy as np
import pytest

from lsr_torch.errors import MediaError
from lsr_torch.media.video import pieces
from lsr_torch.upscaling.video import upscale_video

COUNT, PIECE = 25, 8
TIMES = np.cumsum([40] * 8 + [300, 10, 10] + [40] * 5 + [10, 300, 300] + [40] * 6).tolist()


@pytest.fixture(autouse=True)
def short_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "SHORTEST_PIECE", PIECE)


@pytest.fixture
def noisy_clip(make_clip):
    """A still scene, so that each frame depends on those before it through the smoothing."""

    def paint(index, planes, peak):
        for plane in planes:
            plane[:] = 60 + np.arange(plane.shape[1]) * 2 + np.random.default_rng(index).normal(0, 3, plane.shape)

    return lambda pixels="yuv420p": make_clip(pixels=pixels, times=TIMES, paint=paint, sound=[("libopus", "eng")])


@pytest.fixture
def run(double):
    """Enlarge a clip, calling `then` before call `at` of the model, and return how many calls there were."""

    def run(source, target, at=None, then=None, **options):
        model, calls = double(), []

        def count(module, inputs):
            calls.append(None)
            if len(calls) == at:
                if then is None:
                    raise KeyboardInterrupt
                then()

        model.register_forward_pre_hook(count)
        with suppress(KeyboardInterrupt):
            upscale_video(source, target, model, progress=False, **options)
        return len(calls)

    return run


def assert_same(clip, other):
    assert (clip.times, clip.packets) == (other.times, other.packets)
    assert clip.times == TIMES
    for planes, others in zip(clip.planes, other.planes, strict=True):
        assert all(map(np.array_equal, planes, others))


@pytest.mark.parametrize(
    ("name", "codec"),
    [("out.mp4", "h264"), ("out.mp4", "hevc"), ("out.mkv", "ffv1"), ("out.webm", "av1"), ("out.mkv", "prores")],
)
def test_an_interrupted_run_goes_on_to_the_same_clip(noisy_clip, run, read, tmp_path, name, codec):
    source, target, unbroken = noisy_clip(), tmp_path / name, tmp_path / f"unbroken-{name}"
    run(source, unbroken, codec=codec)
    run(source, target, at=12, codec=codec)
    run(source, target, at=11, codec=codec)
    assert not target.exists()
    assert run(source, target, codec=codec) == COUNT - 2 * PIECE
    assert_same(read(target), read(unbroken))
    assert set(tmp_path.iterdir()) == {source, target, unbroken}


def test_pieces_join_without_a_fault(noisy_clip, upscale):
    source = noisy_clip()
    assert_same(upscale(source, "h264.mp4", crf=0), upscale(source, "ffv1.mp4", codec="ffv1"))


def test_vp9_keeps_its_alpha(noisy_clip, run, upscale, tmp_path):
    source, target, unbroken = noisy_clip("yuva420p"), tmp_path / "out.webm", tmp_path / "unbroken.webm"
    run(source, unbroken)
    run(source, target, at=25)
    assert run(source, target) == 2 * (COUNT - PIECE)
    first, second = upscale(target), upscale(unbroken)
    assert first.frames[0].format.name == "yuva420p"
    assert_same(first, second)


def test_a_killed_run_goes_on(noisy_clip, run, read, tmp_path):
    """A copy of the folder, taken in the middle of a run, is what a kill leaves."""
    source, target, left = noisy_clip(), tmp_path / "out" / "a.mp4", tmp_path / "left"
    vanishing = suppress(shutil.Error)  # A piece may take its name meanwhile.

    def copy():
        with vanishing:
            shutil.copytree(target.parent, left)

    run(source, target, at=COUNT - 2, then=copy)
    assert run(source, left / "a.mp4") <= COUNT - PIECE
    assert_same(read(left / "a.mp4"), read(target))
    assert os.listdir(left) == ["a.mp4"]


@pytest.mark.parametrize("change", ["crf", "smoothing", "source", "piece"])
def test_stale_or_damaged_work_is_done_again(noisy_clip, run, tmp_path, change):
    source, target = noisy_clip(), tmp_path / "out.mp4"
    run(source, target, at=12)
    (piece,) = tmp_path.glob(".*/*.piece")
    if change == "source":
        os.utime(source, (0, 0))
    if change == "piece":
        piece.write_bytes(piece.read_bytes()[:100] + bytes(50) + piece.read_bytes()[150:])
    assert run(source, target, **{"crf": {"crf": 30}, "smoothing": {"smoothing": False}}.get(change, {})) == COUNT


def test_two_runs_do_not_share_an_output(noisy_clip, run, read, tmp_path):
    source, target = noisy_clip(), tmp_path / "out.mp4"

    def again():
        with pytest.raises(MediaError, match=r"out\.mp4: another run is writing it"):
            run(source, target)

    run(source, target, at=12, then=again)
    assert read(target).times == TIMES


def test_a_damaged_clip_keeps_no_work(noisy_clip, run, tmp_path):
    source = noisy_clip()
    whole = source.read_bytes()
    at = len(whole) * 3 // 4
    source.write_bytes(whole[:at] + bytes(5000) + whole[at + 5000 :])
    with pytest.raises(MediaError, match="damaged"):
        run(source, tmp_path / "out.mp4")
    assert list(tmp_path.iterdir()) == [source]
