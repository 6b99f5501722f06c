import av
import numpy as np
import pytest
import torch

from lsr_torch.imaging.resize import enlarge
from lsr_torch.media.video.reading import probe
from lsr_torch.upscaling.video import upscale_frames

DISPLAY = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
PRIMARIES = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.3127, 0.329)


@pytest.fixture
def hdr10(make_clip):
    options = {"x264-params": f"mastering-display={DISPLAY}:cll=1000,400"}
    return make_clip("in.mp4", "libx264", "yuv420p10le", times=[0, 40], options=options)


@pytest.mark.parametrize(("name", "codec"), [("out.mp4", None), ("out.webm", None), ("out.mkv", "h264")])
def test_hdr10_metadata_is_kept(hdr10, upscale, tmp_path, caplog, name, codec):
    upscale(hdr10, name, codec=codec)
    hdr = probe(tmp_path / name).hdr
    assert hdr.primaries == pytest.approx(PRIMARIES, abs=2e-5)
    assert hdr.luminance == pytest.approx((0.005, 1000), abs=1e-4)
    assert (hdr.light_level, caplog.text) == ((1000, 400), "")


def test_a_codec_that_cannot_hold_hdr10_says_so(hdr10, upscale, caplog):
    upscale(hdr10, codec="ffv1")
    assert "light-level metadata are left out of ffv1" in caplog.text


def paint_card(index, planes, peak):
    """A light card on a clear ground, under which lies black."""
    for plane, outside, inside in zip(planes, (0.07, 0.5, 0.5, 0), (0.8, 0.3, 0.6, 1), strict=True):
        rows, columns = plane.shape
        plane[:] = outside * peak
        plane[rows // 4 : -rows // 4, columns // 4 : -columns // 4] = inside * peak


def alphas(path):
    with av.open(path) as clip:
        stream = clip.streams.video[0]
        decoder = av.CodecContext.create("libvpx-vp9", "r") if stream.name == "vp9" else stream.codec_context
        frames = [frame for packet in clip.demux(stream) for frame in decoder.decode(packet)]
        return stream.name, np.stack([frame.to_ndarray(format="rgba")[..., 3] for frame in frames]).astype(int)


@pytest.mark.parametrize(
    ("name", "codec", "pixels", "target", "expected"),
    [
        ("in.mov", "prores_ks", "yuva444p10le", "out.mov", "prores"),
        ("in.mov", "prores_ks", "yuva444p10le", "out.webm", "vp9"),
        ("in.webm", "libvpx-vp9", "yuva420p", "out.mkv", "ffv1"),
        ("in.mkv", "ffv1", "yuva420p", "out.mov", "prores"),
        ("in.mkv", "ffv1", "yuva420p", "out.mp4", "ffv1"),
    ],
)
def test_alpha_is_kept_by_default(make_clip, upscale, tmp_path, name, codec, pixels, target, expected):
    source = make_clip(name, codec, pixels, paint=paint_card, times=[0, 40], options={"lossless": "1"})
    upscale(source, target)
    written, alpha = alphas(tmp_path / target)
    assert written == expected
    assert np.abs(alpha - alphas(source)[1].repeat(2, 1).repeat(2, 2)).max() <= (12 if expected == "vp9" else 1)


@pytest.mark.parametrize(("codec", "pixels"), [("qtrle", "argb"), ("png", "rgba"), ("png", "ya8")])
def test_packed_alpha(tmp_path, upscale, codec, pixels):
    rgba = np.full((16, 16, 4), 200, np.uint8)
    rgba[..., 3] = np.arange(16) * 17
    with av.open(tmp_path / "in.mov", "w") as output:
        stream = output.add_stream(codec, 25, width=16, height=16, pix_fmt=pixels)
        output.mux(stream.encode(av.VideoFrame.from_ndarray(rgba, "rgba")) + stream.encode(None))
    colour = upscale(tmp_path / "in.mov").frames[0].to_ndarray(format="rgba")[::2, ::2]
    assert np.abs(colour.astype(int) - rgba).max() <= 1


@pytest.mark.parametrize("options", [{"codec": "h264"}, {"crf": 20}, {"codec": "vp9", "name": "out.mp4"}])
def test_a_codec_that_cannot_hold_alpha_says_so(make_clip, upscale, caplog, options):
    assert upscale(make_clip(pixels="yuva420p"), **options).frames[0].format.name == "yuv420p"
    assert "alpha is left out" in caplog.text


def test_a_shape_gets_no_haze_and_no_fringe(make_clip, double):
    class Ringing(double):
        def forward(self, lr):
            return enlarge(lr, 2, "lanczos").clamp(0, 1)

    frame = next(upscale_frames(make_clip(pixels="yuva444p", paint=paint_card), Ringing()))
    seen = frame.alpha > 0
    assert seen.sum() <= (48 + 4) * (64 + 4) and (frame.alpha[26:70, 34:94] == 255).all()
    assert [np.unique(plane[seen]).tolist() for plane in frame.planes] == [[204], [76], [153]]
    assert (frame.planes[0][:16] == 17).all()  # what lay under the clear pixels
    assert frame.rgb().shape == torch.Size([3, 96, 128])


def test_an_unused_alpha_of_zero_does_not_cost_the_picture(make_clip, read, upscale):
    def paint(index, planes, peak):
        paint_card(index, planes, peak)
        planes[3][:] = 0

    source = make_clip(pixels="yuva420p", paint=paint)
    assert np.array_equal(upscale(source).planes[0][0][::2, ::2], read(source).planes[0][0])
