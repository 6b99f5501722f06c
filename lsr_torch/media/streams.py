"""Standard input and output, as sources and sinks of bytes.

Python's buffers are bypassed. The interpreter would print an error as it exits if a waiting thread had locked a buffer,
or if one held bytes for a closed pipe.
"""

import errno
import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import Any, TextIO

from lsr_torch.errors import MediaError, UsageError

_PAUSE = 0.005  # The seconds to wait for a pipe that the caller has made non-blocking.


class OutputClosedError(Exception):
    """The program that reads standard output has stopped reading."""


def _unbuffered(stream: TextIO | None, name: str, advice: str) -> Any:
    if stream is None or stream.isatty():
        raise UsageError(f"{name} is {'closed' if stream is None else 'a terminal'}: {advice}")
    return getattr(stream.buffer, "raw", stream.buffer)


class StandardInput:
    def __init__(self) -> None:
        self._file = _unbuffered(sys.stdin, str(self), "pipe a Y4M stream or a picture into it, or name a file")
        self._results: SimpleQueue[bytearray | Exception] = SimpleQueue()

    def __str__(self) -> str:
        return "standard input"

    def is_file(self, path: Path) -> bool:
        """Whether the shell has redirected it from `path`."""
        with suppress(OSError):
            return os.path.samestat(os.fstat(self._file.fileno()), path.stat())
        return False

    def _fill(self, content: bytearray) -> None:
        try:
            filled = 0
            while filled < len(content) and (count := self._file.readinto(memoryview(content)[filled:])) != 0:
                if count is None:
                    time.sleep(_PAUSE)
                filled += count or 0
            self._results.put(content if filled == len(content) else content[:filled])
        except Exception as error:  # The reading thread would otherwise wait for ever.
            self._results.put(error)

    def read(self, count: int) -> bytearray:
        """Return `count` bytes, or fewer if the stream ends first."""
        # A read from an idle pipe cannot be cancelled, so it runs on a daemon thread, which need not be joined.
        Thread(target=self._fill, args=(bytearray(count),), daemon=True).start()
        result = self._results.get()
        if isinstance(result, Exception):
            raise MediaError(f"{self}: {getattr(result, 'strerror', None) or result}") from result
        return result

    def stop_reading(self) -> None:
        """Make a `read` that waits on another thread fail at once, or else the next one."""
        self._results.put(EOFError("it is no longer read"))


class StandardOutput:
    def __init__(self) -> None:
        advice = "the output is binary, so pipe it to a program, redirect it, or name a file with -o"
        self._file = _unbuffered(sys.stdout, str(self), advice)

    def __str__(self) -> str:
        return "standard output"

    def write(self, content: bytes) -> None:
        rest = memoryview(content)
        try:
            while rest:
                if (count := self._file.write(rest)) is None:
                    time.sleep(_PAUSE)
                rest = rest[count or 0 :]
        except OSError as error:
            # Windows reports a closed pipe as an invalid argument.
            if isinstance(error, ConnectionError) or (sys.platform == "win32" and error.errno == errno.EINVAL):
                raise OutputClosedError from error
            raise MediaError(f"{self}: cannot be written: {error.strerror}") from error
