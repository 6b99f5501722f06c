"""The hidden folder in which an output is written, and from which an interrupted run resumes.

Video is encoded in independent pieces, which start at frames that are fixed in advance. Each piece's packets are saved
here as they go into the output. A later run muxes the saved packets again, so it gives the same frames as a run that
was never stopped.
"""

import hashlib
import json
import logging
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Final
from zipfile import BadZipFile, ZipFile

import av
from av.packet import PacketSideData, packet_sidedata_type_from_literal
from filelock import FileLock, Timeout

from lsr_torch.atomic import atomic_path
from lsr_torch.errors import MediaError

log = logging.getLogger(__name__)

# Each piece costs a key frame, so pieces get longer as the clip goes on. A piece's length is this share of the frames
# before it, within these limits, and it is the most that an interruption loses.
LOST_SHARE, SHORTEST_PIECE, LONGEST_PIECE = 1 / 8, 48, 240
_ALPHA: Final = "matroska_block_additional"  # where VP9 keeps it
_SUFFIX = ".piece"


def piece_length(start: int) -> int:
    """The frames in the piece that begins at frame `start`."""
    return min(max(int(start * LOST_SHARE), SHORTEST_PIECE), LONGEST_PIECE)


def _is_whole(path: Path) -> bool:
    try:
        with ZipFile(path) as piece:
            return piece.testzip() is None
    except (FileNotFoundError, BadZipFile):
        return False


class Pieces:
    """The pieces of one job. Each is a zip file, for its checksums, whose members are packets named by their times."""

    def __init__(self, folder: Path, job: bytes) -> None:
        self._folder, self._job = folder, hashlib.sha256(job).hexdigest()[:16]
        self.frames, whole = 0, set()  # `frames` counts those that are already encoded.
        while _is_whole(path := self._path(self.frames)):
            whole.add(path)
            self.frames += piece_length(self.frames)
        for stale in {*folder.glob(f"*{_SUFFIX}")} - whole:
            stale.unlink()

    def _path(self, start: int) -> Path:
        return self._folder / f"{self._job}-{start}{_SUFFIX}"

    @contextmanager
    def saving(self, start: int) -> Iterator[Callable[[av.Packet], None]]:
        """Yield a function that takes each packet. The piece exists only if the block ends well."""
        with atomic_path(self._path(start)) as partial, ZipFile(partial, "w") as piece:
            numbers = count()

            def save(packet: av.Packet) -> None:
                alpha = bytes(packet.get_sidedata(_ALPHA)) if packet.has_sidedata(_ALPHA) else b""
                header = next(numbers), packet.pts, packet.dts, packet.duration, packet.is_keyframe, packet.size
                piece.writestr(json.dumps(header), bytes(packet) + alpha)

            yield save

    def load(self, start: int) -> Iterator[av.Packet]:
        with ZipFile(self._path(start)) as piece:
            for name in piece.namelist():
                _, pts, dts, duration, is_keyframe, size = json.loads(name)
                content, packet = piece.read(name), av.Packet(size)
                packet.update(content[:size])
                packet.pts, packet.dts, packet.duration, packet.is_keyframe = pts, dts, duration, is_keyframe
                if alpha := content[size:]:
                    side_data = PacketSideData(packet_sidedata_type_from_literal(_ALPHA), len(alpha))  # type: ignore[call-arg]
                    side_data.update(alpha)
                    packet.set_sidedata(side_data)
                yield packet


def _is_transient(error: BaseException) -> bool:
    """Say whether a retry could succeed. It cannot if the clip is at fault, but it can if the disk was full."""
    return not isinstance(error, MediaError) or isinstance(error.__cause__, OSError)


@contextmanager
def _locked(folder: Path, target: Path, can_resume: bool) -> Iterator[None]:
    lock = FileLock(folder / "lock")
    try:
        with suppress(NotImplementedError):  # The file system has no locks.
            lock.acquire(timeout=0)
    except Timeout:
        raise MediaError(f"{target}: another run is writing it") from None
    is_spent = False
    try:
        yield
        is_spent = True
    except BaseException as error:
        is_spent = not (can_resume and _is_transient(error) and any(folder.glob(f"*{_SUFFIX}")))
        if not is_spent:
            log.warning("%s: the work so far is kept in %s; the same call goes on from it", target, folder)
        raise
    finally:
        lock.release()
        if is_spent:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def work_folder(target: Path, can_resume: bool) -> Iterator[Path]:
    """Yield a path in `target`'s hidden folder, which takes `target`'s place only if the block ends well."""
    folder = target.with_name(f".lsr-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}.partial")
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        folder.mkdir(exist_ok=True)
        with _locked(folder, target, can_resume):
            for leftover in folder.glob(".*.partial"):  # of a run that was killed
                leftover.unlink()
            with atomic_path(folder / "whole") as partial:
                yield partial
            (folder / "whole").replace(target)
    except OSError as error:
        if error.errno is None or not str(error.filename).startswith(str(folder)):
            raise
        raise OSError(error.errno, error.strerror, str(target)) from error
