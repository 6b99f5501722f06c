from fractions import Fraction

import av
import numpy as np
import pytest
import torch

from lsr_torch.media.video.reading import probe
from lsr_torch.upscaling.video import upscale_frames, video_size

UNEVEN_TIMES = [80, 113, 120, 300, 333, 900, 940]
CUES = [(100, 250, "Hello"), (500, 300, "Grüße")]
CODEC_OF = {"mp4": "libx264", "mov": "libx264", "mkv": "ffv1", "webm": "libvpx-vp9"}


def doubled(plane):
    return plane.repeat(2, 0).repeat(2, 1)


@pytest.mark.parametrize("pixels", ["yuv420p", "yuv422p10le", "yuv444p16le", "yuv410p", "gray", "gray12le"])
def test_lossless_output_is_the_models_luma_at_the_clips_depth(make_clip, read, upscale, pixels):
    source = make_clip(pixels=pixels, size=(33, 47))
    result = upscale(source, codec="ffv1")
    assert result.frames[0].format.name == pixels
    for before, after in zip(read(source).planes, result.planes, strict=True):
        assert np.array_equal(after[0], doubled(before[0]))


@pytest.mark.parametrize(
    ("kind", "pixels", "codec"),
    [
        ("mp4", "yuv420p", "h264"),
        ("mov", "yuv420p", "h264"),
        ("mkv", "yuv420p", "h264"),
        ("webm", "yuv420p", "vp9"),
        ("mp4", "yuv420p10le", "hevc"),
        ("webm", "yuv420p10le", "av1"),
    ],
)
def test_default_encoding_keeps_uneven_times_and_tags(make_clip, read, upscale, capfd, kind, pixels, codec):
    def tag(output, stream):
        stream.sample_aspect_ratio = Fraction(32, 27)
        stream.color_range, stream.colorspace, stream.color_primaries, stream.color_trc = 2, 9, 9, 18
        stream.set_display_rotation(90)
        output.metadata["title"] = "Holiday"

    source = make_clip("in.mp4", "libx264", pixels, times=UNEVEN_TIMES, prepare=tag)
    result = upscale(source, f"out.{kind}")
    frame = result.frames[0]
    assert (result.codecs, result.times, result.aspect) == ([codec], UNEVEN_TIMES, Fraction(32, 27))
    assert (frame.color_range, frame.colorspace, frame.color_primaries, frame.color_trc) == (2, 9, 9, 18)
    assert (frame.format.name.replace("j", ""), frame.rotation, result.tags["title"]) == (pixels, 90, "Holiday")
    assert "stereo_mode" not in result.video_tags
    error = result.planes[-1][0] - doubled(read(source).planes[-1][0]).astype(float)
    assert np.abs(error).mean() < 0.02 * 2 ** frame.format.components[0].bits
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("kind", "sound"), [("mp4", "aac"), ("mov", "pcm_s16le"), ("mkv", "flac"), ("webm", "libopus")]
)
def test_every_audio_stream_is_copied(make_clip, read, upscale, caplog, kind, sound):
    source = make_clip(f"in.{kind}", CODEC_OF[kind], sound=[(sound, "eng"), (sound, "spa")])
    before, after = read(source), upscale(source, f"out.{kind}")
    assert (after.packets, after.times, after.languages) == (before.packets, before.times, ["eng", "spa"])
    assert not caplog.text


def test_sound_stays_in_step_in_another_container(make_clip, read, upscale):
    source = make_clip("in.mp4", "libx264", sound=[("aac", "eng")])
    before, after = read(source), upscale(source)
    assert after.times == before.times
    assert after.sound[1][-1].time == pytest.approx(before.sound[1][-1].time, abs=0.001)


@pytest.mark.parametrize(
    ("kind", "codecs"),
    [
        ("mkv", ["h264", "flac", "subrip"]),
        ("mov", ["h264", "aac", "mov_text"]),
        ("webm", ["vp9", "opus", "webvtt"]),
    ],
)
def test_streams_are_converted_where_they_cannot_be_copied(make_clip, upscale, caplog, kind, codecs):
    result = upscale(make_clip(times=range(0, 1001, 200), sound=[("flac", "fra")], cues=CUES), f"out.{kind}")
    assert (result.codecs, result.cues, result.times[0]) == (codecs, CUES, 0)
    tone = np.concatenate([sound.to_ndarray()[0] for sound in result.sound[1]])
    assert len(tone) == pytest.approx(48000, abs=2048)
    assert caplog.text.count("is converted to") == (0 if kind == "mkv" else 2)


def test_mp4_subtitles_are_copied_to_mp4_and_converted_for_mkv(make_clip, upscale, tmp_path):
    upscale(make_clip(size=(16, 16), times=range(0, 1001, 200), cues=CUES), "first.mp4")
    assert upscale(tmp_path / "first.mp4", "out.mp4").cues == upscale(tmp_path / "first.mp4").cues == CUES


def test_chapters_are_kept_and_a_stream_left_out_is_named(make_clip, upscale, caplog, tmp_path):
    def add(output, stream):
        output.add_attachment("font.ttf", "font/ttf", b"glyphs")
        output.set_chapters(
            [{"id": 1, "start": 0, "end": 100, "time_base": Fraction(1, 1000), "metadata": {"title": "One"}}]
        )

    source = make_clip(prepare=add)
    assert upscale(source).codecs == ["h264", "attachment"]
    upscale(source, "first.mp4")
    assert upscale(tmp_path / "first.mp4", "out.mp4").chapters[0]["metadata"]["title"] == "One"
    assert [message.split(": ")[1] for message in caplog.messages] == [
        "attachment stream 1 (font.ttf) is left out, as MP4 cannot hold it"
    ]


@pytest.mark.parametrize(
    ("siting", "offsets", "size", "scale"),
    [
        ("unspecified", (0.5, 0), (20, 24), 2),
        ("center", (0.5, 0.5), (21, 23), 3),
        ("topleft", (0, 0), (21, 23), 4),
    ],
)
def test_chroma_stays_in_its_place(make_clip, upscale, tmp_path, siting, offsets, size, scale):
    def ramps(shape, scale):
        """Cb rises with a sample's true place down the picture, and Cr with its place across."""
        return [
            1000 * (2 * index + offset + 0.5) / scale for index, offset in zip(np.indices(shape), offsets, strict=True)
        ]

    def paint(index, planes, peak):
        planes[1][:], planes[2][:] = ramps(planes[1].shape, 1)

    source = make_clip(pixels="yuv420p16le", size=size, paint=paint, options={"chroma_sample_location": siting})
    chroma = upscale(source, scale=scale, codec="ffv1", smoothing=False).planes[0][1:]
    inner = np.s_[2 * scale : -2 * scale, 2 * scale : -2 * scale]
    for plane, expected in zip(chroma, ramps(chroma[0].shape, scale), strict=True):
        assert np.abs(plane - expected)[inner].max() < 10  # a hundredth of a pixel
    assert probe(tmp_path / "out.mkv").layout.siting == siting.replace("unspecified", "left")


@pytest.mark.parametrize(("name", "pixels"), [("out.mp4", "yuv444p"), ("out.webm", "yuv420p")])
def test_odd_outputs_keep_their_size(make_clip, upscale, caplog, name, pixels):
    frame = upscale(make_clip(size=(21, 23)), name, scale=3).frames[0]
    assert (frame.height, frame.width, frame.format.name) == (63, 69, pixels)
    assert ("not every player" in caplog.text) == (pixels == "yuv444p")


@pytest.mark.parametrize("size", [(1, 1), (3, 5), (2, 40)])
def test_tiny_clips(make_clip, upscale, size):
    source = make_clip("in.webm", "libvpx-vp9", size=size)
    for codec in ("ffv1", None):
        assert upscale(source, codec=codec).planes[-1][0].shape == (2 * size[0], 2 * size[1])


def test_size_is_as_shown(make_clip, upscale):
    source = make_clip("in.mp4", "libx264", prepare=lambda output, stream: stream.set_display_rotation(-90))
    assert video_size(source) == (64, 48)
    assert upscale(source, size=(96, 72)).planes[0][0].shape == (72, 96)


@pytest.mark.parametrize(
    ("pixels", "codec", "name", "expected"),
    [
        ("gray", None, "out.mp4", "yuvj420p"),
        ("yuv444p", None, "out.mp4", "yuv420p"),
        ("yuv444p", "h264", "out.mp4", "yuv444p"),
        ("yuv420p", "prores", "out.mov", "yuv422p10le"),
        ("yuv420p12le", "libx264", "out.mkv", "yuv420p10le"),
        ("gbrp10le", "ffv1", "out.mkv", "yuv444p10le"),
        ("yuva420p", "ffv1", "out.mkv", "yuva420p"),
    ],
)
def test_a_change_of_layout_keeps_the_colours(make_clip, read, upscale, caplog, pixels, codec, name, expected):
    def paint(index, planes, peak):
        for plane, level in zip(planes, (0.7, 0.4, 0.55, 1), strict=False):
            plane[:] = level * peak

    source = make_clip(pixels=pixels, paint=paint)
    before, after = read(source).frames[0], upscale(source, name, codec=codec).frames[0]
    assert after.format.name == expected
    colours = [frame.to_ndarray(format="rgb24")[8, 8].astype(int) for frame in (before, after)]
    assert np.abs(colours[0] - colours[1]).max() <= 3
    assert ("10 of the clip's 12 bits" in caplog.text) == ("12" in pixels)


def test_pyav_cannot_give_matroska_a_pixel_aspect(make_clip, read):
    """If this fails, `media/video/matroska.py` is no longer needed."""

    def widen(output, stream):
        stream.sample_aspect_ratio = Fraction(4, 3)

    assert read(make_clip("in.webm", "libvpx-vp9", prepare=widen)).aspect != Fraction(4, 3)


@pytest.mark.parametrize(
    ("size", "tagged", "expected"),
    [
        ((480, 16), {}, (1, 6, 6, 6)),
        ((576, 16), {}, (1, 5, 5, 1)),
        ((360, 16), {}, (1, 6, 1, 1)),
        ((720, 16), {}, (1, 1, 1, 1)),
        ((16, 1280), {}, (1, 1, 1, 1)),
        ((480, 16), {"colorspace": 1, "color_range": 2}, (2, 1, 1, 1)),
        ((480, 16), {"color_primaries": 9, "color_trc": 16}, (1, 9, 9, 16)),
    ],
)
def test_missing_tags_become_what_a_player_assumes_for_the_input(make_clip, upscale, size, tagged, expected):
    def tag(output, stream):
        for name, code in tagged.items():
            setattr(stream, name, code)

    frame = upscale(make_clip("in.mp4", "libx264", size=size, times=[0], prepare=tag), "out.mp4").frames[0]
    assert (frame.color_range, frame.colorspace, frame.color_primaries, frame.color_trc) == expected


def test_a_lower_crf_is_more_faithful(make_clip, read, upscale):
    source = make_clip()
    exact = doubled(read(source).planes[0][0])
    assert np.array_equal(upscale(source, crf=0).planes[0][0], exact)
    assert not np.array_equal(upscale(source, crf=40).planes[0][0], exact)


def test_the_iterator_gives_what_the_file_holds(make_clip, upscale, double):
    def tag(output, stream):
        stream.colorspace = 1
        stream.set_display_rotation(90)

    source = make_clip("in.mp4", "libx264", times=UNEVEN_TIMES, sound=[("aac", "eng")], prepare=tag)
    frames, written = list(upscale_frames(source, double())), upscale(source, codec="ffv1")
    assert [frame.time * 1000 for frame in frames] == UNEVEN_TIMES
    for frame, planes in zip(frames, written.planes, strict=True):
        assert all(map(np.array_equal, frame.planes, planes))
    shown = torch.from_numpy(np.rot90(written.frames[0].to_ndarray(format="rgb24")).copy()).permute(2, 0, 1) / 255
    assert (frames[0].rgb() - shown).abs().mean() < 0.02


def test_a_change_of_size_within_the_clip(make_clip, upscale, tmp_path):
    parts = [make_clip(f"{side}.webm", "libvpx-vp9", size=(side, side)) for side in (32, 48)]
    with av.open(tmp_path / "joined.mkv", "w") as output:
        stream = output.add_mux_stream("vp9", 25, width=32, height=32)
        for number, part in enumerate(parts):
            with av.open(part) as clip:
                for packet in clip.demux():
                    if packet.size:
                        packet.pts = packet.dts = packet.pts + 200 * number
                        packet.stream = stream
                        output.mux(packet)
    assert [planes[0].shape for planes in upscale(tmp_path / "joined.mkv").planes] == [(64, 64)] * 10
