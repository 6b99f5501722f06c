"""Putting a clip's packets on one clock that starts at zero and does not jump.

A recording starts at an arbitrary time, and its clock jumps wherever two recordings were joined. The video's timestamps
decide how far each such part is shifted, and its sound is shifted by the same amount, which keeps them in sync.
"""

from collections import deque
from dataclasses import dataclass, field
from fractions import Fraction

import av
from av.container import InputContainer

from lsr_torch.media.video.sources import Clock

LONGEST_GAP = 10  # seconds; any more between two packets of a stream is a jump
LONGEST_STEP_BACK = Fraction(1, 10)
MAX_WAITING = 200  # packets of sound whose clock has jumped, while the picture's has not


@dataclass
class _Track:
    part: int = 0
    expected: Fraction | None = None  # its next packet's time, on the file's clock
    end: Fraction | None = None  # of what it has given, on the new clock
    waiting: deque[av.Packet] = field(default_factory=deque)

    def jumps(self, packet: av.Packet) -> bool:
        """Take the stream's next packet, and say whether the clock jumped before it."""
        expected, duration = self.expected, (packet.duration or 0) * packet.time_base
        if packet.dts is None:
            self.expected = None if expected is None else expected + duration
            return False
        time = packet.dts * packet.time_base
        self.expected = time + duration
        return expected is not None and not -max(LONGEST_STEP_BACK, duration) <= time - expected <= LONGEST_GAP


def _moved(packet: av.Packet, seconds: Fraction) -> av.Packet:
    ticks = round(seconds / packet.time_base)
    packet.pts, packet.dts = (None if time is None else time + ticks for time in (packet.pts, packet.dts))
    return packet


class Timeline:
    def __init__(self, container: InputContainer, video: av.VideoStream, clock: Clock) -> None:
        self._video, self._clock = video, clock
        self._tracks = {stream.index: _Track() for stream in (video, *container.streams.audio)}
        starts = [
            stream.start_time * stream.time_base
            for stream in (video, *container.streams.audio)
            if stream.start_time is not None and stream.time_base and clock is not Clock.EXACT
        ]
        self._shifts = [-min(starts, default=Fraction(0))]  # in seconds, for each part

    @property
    def parts(self) -> int:
        return len(self._shifts)

    def place(self, packet: av.Packet) -> list[av.Packet]:
        """Take the file's next packet, and return those whose times are now settled."""
        track = self._tracks.get(packet.stream.index)
        if track is None or self._clock is not Clock.BROADCAST:
            return [_moved(packet, self._shifts[-1])]
        expected, jumped = track.expected, track.jumps(packet)
        if packet.stream is not self._video:
            if not (jumped or track.waiting):
                return self._sound(track, packet)
            track.waiting.append(packet)
            return self._released(track) if track.part + 1 < self.parts or len(track.waiting) > MAX_WAITING else []
        if not jumped:
            return [_moved(packet, self._shifts[-1])]
        assert expected is not None and packet.dts is not None
        self._shifts.append(self._shifts[-1] + expected - packet.dts * packet.time_base)
        return [*self.finish(), _moved(packet, self._shifts[-1])]

    def finish(self) -> list[av.Packet]:
        """Return the sound that is still waiting."""
        return [packet for track in self._tracks.values() if track.waiting for packet in self._released(track)]

    def _released(self, track: _Track) -> list[av.Packet]:
        track.part = self.parts - 1
        return [placed for _ in range(len(track.waiting)) for placed in self._sound(track, track.waiting.popleft())]

    def _sound(self, track: _Track, packet: av.Packet) -> list[av.Packet]:
        """Drop sound that overlaps the end of the part before, since it would delay all that follows."""
        _moved(packet, self._shifts[track.part])
        if packet.pts is not None and packet.duration:
            start, length = packet.pts * packet.time_base, packet.duration * packet.time_base
            if track.part and track.end is not None and start + length / 2 < track.end:
                return []
            track.end = start + length
        return [packet]
