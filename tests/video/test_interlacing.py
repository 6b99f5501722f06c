from fractions import Fraction

import numpy as np
import pytest

STEP = 6  # pixels that a bar moves from one moment to the next
NTSC = Fraction(30000, 1001)
TOP_FIRST, BOTTOM_FIRST = 2, 3  # FFmpeg's field orders


def woven(moments):
    """Paint each frame's top and bottom field from the moments that `moments(index)` gives."""

    def paint(index, planes, peak):
        planes[0][:], planes[1][:], planes[2][:] = peak // 8, peak // 2, peak // 2
        for field, moment in enumerate(moments(index)):
            planes[0][field::2, STEP * moment : STEP * (moment + 2)] = peak * 7 // 8

    return paint


def fields_of(order):
    return woven(lambda index: (2 * index, 2 * index + 1)[:: 1 if order == "tff" else -1])


def coded(order):
    """Arguments for H.264 whose frames are flagged with `order`, or else as progressive."""
    options = {"crf": "4"} | ({"flags": "+ildct"} if order else {})
    return {"codec": "libx264", "size": (48, 96), "options": options, "field_order": order}


def moments(clip):
    """The moment that each frame shows, or None where its rows disagree."""
    found = []
    for luma, *_ in clip.planes:
        rows = luma[8:-8] > np.mean([luma.min(), luma.max()])
        starts = {round(start / 2 / STEP) for start in rows.argmax(1)}
        found.append(starts.pop() if len(starts) == 1 else None)
    return found


@pytest.fixture
def interlaced(make_clip):
    def make(order, tag="codec", pixels="yuv420p"):
        def tag_container(output, stream):
            stream.field_order = TOP_FIRST if order == "tff" else BOTTOM_FIRST

        prepare = tag_container if tag == "container" else None
        return make_clip(pixels=pixels, paint=fields_of(order), prepare=prepare, **coded(tag == "codec" and order))

    return make


@pytest.mark.parametrize("order", ["tff", "bff"])
@pytest.mark.parametrize("tag", ["codec", "container"])
def test_the_tag_and_its_field_order_are_followed(interlaced, upscale, order, tag):
    source = interlaced(order, tag)
    frames, fields = upscale(source), upscale(source, "out.mp4", field_rate=True)
    assert (moments(frames), frames.times) == ([0, 2, 4, 6, 8], [0, 40, 80, 120, 160])
    assert (moments(fields), fields.times) == (list(range(10)), list(range(0, 200, 20)))
    assert not any(frame.interlaced_frame for frame in frames.frames + fields.frames)


def test_on_off_and_the_field_order_overrule_the_tag(interlaced, upscale):
    assert moments(upscale(interlaced("tff"), deinterlace="off")) == [None] * 5
    assert moments(upscale(interlaced("tff"), field_order="bff")) == [1, 3, 5, 7, 9]
    untagged = interlaced("bff", tag=None)
    assert moments(upscale(untagged)) == [None] * 5
    assert moments(upscale(untagged, deinterlace="on", field_order="bff")) == [0, 2, 4, 6, 8]
    assert moments(upscale(untagged, deinterlace="on"))[1:] == [2, 4, 6, 8]  # The order is detected.


def test_depth_is_kept(interlaced, upscale):
    result = upscale(interlaced("tff", pixels="yuv422p10le"), codec="ffv1")
    assert (moments(result), result.frames[0].format.name) == ([0, 2, 4, 6, 8], "yuv422p10le")


def test_rgb_keeps_its_colours(make_clip, upscale):
    def paint(index, planes, peak):
        for plane, level in zip(planes, (0.9, 0.2, 0.5), strict=True):
            plane[:] = level * peak

    source = make_clip(pixels="gbrp10le", paint=paint, options={"flags": "+ildct"}, field_order="tff")
    fields, untouched = (upscale(source, codec="ffv1", **how) for how in ({"field_rate": True}, {"deinterlace": "off"}))
    assert len(fields.frames) == 10
    assert np.array_equal(fields.planes[0], untouched.planes[0])


def test_fields_are_timed_in_a_container_that_counts_frames(make_clip, upscale):
    source = make_clip(
        "in.y4m", "rawvideo", size=(48, 96), times=range(5), paint=fields_of("bff"), tick=Fraction(1, 25)
    )
    source.write_bytes(source.read_bytes().replace(b" Ip", b" Ib", 1))
    result = upscale(source, field_rate=True)
    assert (moments(result), result.times) == (list(range(10)), list(range(0, 200, 20)))


def test_a_progressive_clip_is_left_alone(make_clip, upscale, caplog):
    source = make_clip()
    plain = upscale(source, codec="ffv1")
    for option in ("field_rate", "detelecine"):
        result = upscale(source, codec="ffv1", **{option: True})
        assert result.times == plain.times
        assert np.array_equal([planes[0] for planes in result.planes], [planes[0] for planes in plain.planes])
    assert "at 25 frames a second it has no telecine" in caplog.text


@pytest.mark.parametrize("order", ["tff", "bff"])
@pytest.mark.parametrize("tagged", [True, False])
def test_telecine_is_undone(make_clip, upscale, order, tagged):
    film = [number for number in range(12) for _ in range(2 + number % 2)]
    paint = woven(lambda index: film[2 * index : 2 * index + 2][:: 1 if order == "tff" else -1])
    source = make_clip("in.mp4", times=range(3, 18), paint=paint, rate=NTSC, tick=1 / NTSC, **coded(tagged and order))
    result = upscale(source, "out.mp4", detelecine=True)
    assert moments(result) == list(range(12))
    assert np.diff(result.times).tolist() == [1000 / (NTSC * 4 / 5)] * 11
    assert float(result.times[0]) == pytest.approx(100, abs=1)


def test_film_whose_fields_the_player_repeats_loses_no_frame(make_clip, upscale):
    times = np.cumsum([0, *[3, 2] * 5]).tolist()
    paint = woven(lambda index: (index, index))
    source = make_clip(size=(48, 96), times=times, paint=paint, rate=NTSC, tick=1 / NTSC / 2)
    assert moments(upscale(source, detelecine=True)) == list(range(11))
