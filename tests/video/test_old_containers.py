from fractions import Fraction

import av
import numpy as np
import pytest

from lsr_torch.errors import MediaError
from lsr_torch.media.video import is_video, looks_like_clip, output_suffix
from lsr_torch.upscaling.video import upscale_frames, upscale_video, video_size

COUNT, FLASH, RATE = 12, 6, 48000
ASPECT = Fraction(4, 3)
# The video codec, the sound's, and whether the pair holds a pixel aspect.
KINDS = {
    "xvid.avi": ("mpeg4", "libmp3lame", True),
    "h264.avi": ("libx264", "pcm_s16le", True),
    "camera.avi": ("mjpeg", "pcm_u8", True),
    "dvd.vob": ("mpeg2video", "ac3", True),
    "pcm.vob": ("mpeg2video", "pcm_dvd", True),
    "vcd.mpg": ("mpeg1video", "mp2", False),
    "h264.mpg": ("libx264", "mp2", True),
    "tv.ts": ("mpeg2video", "mp2", True),
    "hevc.ts": ("libx265", "aac", True),
    "cam.m2ts": ("libx264", "ac3", True),
    "disc.m2ts": ("libx264", "pcm_bluray", True),
    "home.wmv": ("wmv2", "wmav2", False),
    "web.flv": ("libx264", "aac", True),
    "spark.flv": ("flv", None, False),
    "raw.y4m": ("rawvideo", None, False),
    "tape.mxf": ("mpeg2video", "pcm_s16le", False),
    "vp8.ogv": ("libvpx", "libopus", False),
    "real.rm": ("rv20", None, False),
    "vp9.ivf": ("libvpx-vp9", None, False),
    "any.nut": ("mpeg4", "mp2", True),
    "bare.m2v": ("mpeg2video", None, True),
    "bare.h264": ("libx264", None, True),
    "bare.hevc": ("libx265", None, True),
}
OPTIONS = {
    "libx264": {"x264-params": "b-adapt=0:scenecut=0:keyint=6:cpu-independent=1"},
    "libx265": {"x265-params": "log-level=none"},
    "mpeg4": {"bf": "2"},
    "mpeg2video": {"bf": "2"},
}


@pytest.fixture
def record(tmp_path):
    """Write a clip that brightens with each frame, and beeps from frame FLASH on."""

    def record(name, start=0):
        codec, sound_codec, _ = KINDS[name]
        path, grain = tmp_path / name, np.random.default_rng(0).integers(-12, 13, (48, 64))
        with av.open(path, "w") as output:
            video = output.add_stream(codec, 25, OPTIONS.get(codec), width=64, height=48, bit_rate=400_000)
            video.pix_fmt, video.sample_aspect_ratio = "yuvj420p" if codec == "mjpeg" else "yuv420p", ASPECT
            audio = sound_codec and output.add_stream(sound_codec, RATE, layout="stereo", bit_rate=128_000)
            for index in range(COUNT):
                planes = np.full((72, 64), 128, np.uint8)
                planes[:48] = 40 + 12 * index + np.roll(grain, index, 1)
                frame = av.VideoFrame.from_ndarray(planes, video.pix_fmt)
                frame.pts = start + index
                output.mux(video.encode(frame))
                if audio:
                    tone = np.sin(np.arange(RATE // 25, dtype=np.float32) * np.pi / 12) * (index >= FLASH) / 2
                    sound = av.AudioFrame.from_ndarray(np.stack([tone, tone]), "fltp", "stereo")
                    sound.sample_rate, sound.pts = RATE, (start + index) * len(tone)
                    output.mux(audio.encode(sound))
            output.mux(video.encode(None) + (audio.encode(None) if audio else []))
        return path

    return record


def numbers(clip):
    return [round((planes[0].mean() - 40) / 12) for planes in clip.planes]


def beeps(clip):
    """When each beep begins, in milliseconds."""
    loud = []
    for sound in next(iter(clip.sound.values())):
        samples = av.AudioResampler("flt", "mono").resample(sound)[0].to_ndarray()[0]
        loud += list(1000 * (sound.time + np.flatnonzero(np.abs(samples) > 0.2) / RATE))
    return np.array(loud)[np.diff(loud, prepend=-1000) > 100]


@pytest.mark.parametrize("name", KINDS)
def test_every_frame_is_kept_with_the_sound_in_step(record, upscale, tmp_path, name):
    _, sound, has_aspect = KINDS[name]
    source = record(name).rename(tmp_path / "unnamed")
    assert is_video(source) and output_suffix(source) == ".mkv"
    for target in ("out.mkv", "out.mp4"):
        result = upscale(source, target)
        assert numbers(result) == list(range(COUNT))
        assert np.diff(result.times[1:]).astype(float) == pytest.approx(40, abs=1)
        assert 0 <= result.times[0] < 60
        assert result.aspect == ASPECT or not has_aspect
        if sound:
            assert beeps(result) == pytest.approx([float(result.times[FLASH])], abs=25)


@pytest.mark.parametrize("name", sorted(KINDS.keys() - {"any.nut", "bare.hevc"}))
def test_a_cut_clip_is_refused_and_leaves_nothing(record, upscale, tmp_path, name):
    source = record(name)
    source.write_bytes(source.read_bytes()[: source.stat().st_size * 7 // 10 + 3])
    with pytest.raises(MediaError, match=rf"{name}: the clip is (cut short|damaged)"):
        upscale(source)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize("past", [1, 3, 5, 191])
def test_a_cut_is_seen_in_a_packets_time_stamp_too(record, upscale, past):
    source = record("cam.m2ts")
    source.write_bytes(source.read_bytes()[: 100 * 192 + past])
    with pytest.raises(MediaError, match="the clip is cut short"):
        upscale(source)


@pytest.mark.parametrize("name", ["xvid.avi", "camera.avi", "dvd.vob", "tv.ts", "home.wmv", "web.flv", "tape.mxf"])
@pytest.mark.parametrize("tenths", [3, 7])
def test_a_hole_is_damage(record, double, name, tenths):
    source = record(name)
    whole = source.read_bytes()
    start, length = len(whole) * tenths // 10, len(whole) // 8
    source.write_bytes(whole[:start] + bytes(length) + whole[start + length :])
    with pytest.raises(MediaError, match=rf"{name}: the clip is damaged"):
        list(upscale_frames(source, double()))


def test_a_discs_pcm_stays_lossless(record, upscale):
    assert upscale(record("disc.m2ts")).codecs == ["h264", "flac"]


@pytest.mark.parametrize("name", ["dvd.vob", "cam.m2ts"])
@pytest.mark.parametrize("starts", [(0, 0, 0), (9000, 100, 5000)])
def test_joined_recordings_play_on(record, upscale, tmp_path, name, starts):
    (tmp_path / "joined").write_bytes(b"".join(record(name, start).read_bytes() for start in starts))
    result = upscale(tmp_path / "joined")
    assert numbers(result) == list(range(COUNT)) * 3
    assert np.diff(result.times).astype(float) == pytest.approx(40, abs=1)
    assert beeps(result) == pytest.approx([float(time) for time in result.times[FLASH::COUNT]], abs=25)


def test_a_broadcasts_other_streams(record, double, tmp_path, caplog):
    with av.open(record("tv.ts")) as plain, av.open(tmp_path / "full.ts", "w") as output:
        video = output.add_stream_from_template(plain.streams.video[0], opaque=True)
        others = [output.add_mux_stream(codec) for codec in ("dvb_teletext", "dvb_subtitle", "timed_id3")]
        output.add_stream("mp2", RATE)  # listed, but silent
        for packet in plain.demux(video=0):
            if packet.size:
                for stream in others:
                    extra = av.Packet(b"\x20\0" + bytes(40))
                    extra.stream, extra.time_base, extra.pts = stream, packet.time_base, packet.dts + 9000
                    output.mux(extra)
                packet.stream = video
                output.mux(packet)
    for target in ("out.mkv", "out.mp4"):
        upscale_video(tmp_path / "full.ts", tmp_path / target, double(), progress=False)
        with av.open(tmp_path / target) as result:
            assert len(list(result.decode(video=0))) == COUNT
    assert "subtitle stream 1" in caplog.text and "is left out" in caplog.text


def test_a_recording_may_begin_anywhere(record, upscale):
    source = record("cam.m2ts")
    source.write_bytes(source.read_bytes()[1000:])
    assert numbers(upscale(source)) == list(range(6, COUNT))


def test_packets_lost_from_a_broadcast_are_damage(record, upscale):
    source = record("tv.ts")
    whole = source.read_bytes()
    middle = len(whole) // 188 // 2 * 188
    source.write_bytes(whole[:middle] + whole[middle + 10 * 188 :])
    with pytest.raises(MediaError, match="damaged"):
        upscale(source)


@pytest.mark.parametrize("pixels", ["yuv420p10le", "yuv422p", "yuv411p", "gray", "gray16le", "yuva444p"])
def test_y4m_of_any_layout(make_clip, upscale, pixels):
    source = make_clip("in.y4m", "rawvideo", pixels, (21, 24), range(3), muxing={"strict": "-1"}, tick=Fraction(1, 25))
    source.write_bytes(source.read_bytes().replace(b" A0:0", b" A10:11", 1))
    result = upscale(source, codec="ffv1")
    assert (result.times, result.aspect) == ([0, 40, 80], Fraction(10, 11))
    source.write_bytes(source.read_bytes()[:-1])
    with pytest.raises(MediaError, match="cut short"):
        upscale(source)


def test_dv(make_clip, double):
    source = make_clip("in.dv", "dvvideo", size=(576, 720), times=range(2), tick=Fraction(1, 25))
    assert [frame.time * 25 for frame in upscale_frames(source, double())] == [0, 1]
    source.write_bytes(source.read_bytes()[:-1])
    with pytest.raises(MediaError, match="cut short"):
        video_size(source)


@pytest.mark.parametrize("side", [15_000, 100_000])
def test_a_size_is_refused_from_the_header(tmp_path, side):
    (tmp_path / "huge.y4m").write_text(f"YUV4MPEG2 W{side} H{side} F25:1\n")
    with pytest.raises(MediaError, match=rf"huge\.y4m: frames of {side}x{side} are over the limit"):
        video_size(tmp_path / "huge.y4m")


def test_the_limit_can_be_set(record, upscale):
    source = record("tv.ts")
    assert len(upscale(source, max_pixels=64 * 48).frames) == COUNT
    with pytest.raises(MediaError, match="64x48 are over the limit of 3,071 pixels"):
        upscale(source, max_pixels=64 * 48 - 1)


@pytest.mark.parametrize("name", ["list.avi", "list.ts", "list.vob"])
def test_a_playlist_is_refused_under_any_name(record, upscale, tmp_path, name):
    (tmp_path / name).write_text(f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{record('tv.ts')}\n#EXT-X-ENDLIST\n")
    assert looks_like_clip(tmp_path / name)
    with pytest.raises(MediaError, match="it is a playlist"):
        upscale(tmp_path / name)


def test_what_only_resembles_a_clip(tmp_path):
    (tmp_path / "code.ts").write_text("G" * 2000)
    for name, codec in ("song.wma", "wmav2"), ("song.ogg", "libopus"), ("song.wav", "pcm_s16le"):
        with av.open(tmp_path / name, "w") as output:
            output.add_stream(codec, RATE, bit_rate=64_000)
            output.start_encoding()
    assert not any(map(looks_like_clip, tmp_path.iterdir()))
    (tmp_path / "noise.avi").write_bytes(bytes(range(256)))
    assert looks_like_clip(tmp_path / "noise.avi")
    with pytest.raises(MediaError, match=r"noise\.avi: not a clip in a known format"):
        video_size(tmp_path / "noise.avi")
