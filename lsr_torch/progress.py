"""Progress on standard error: a bar on a terminal, and a plain line now and then in a log."""

import math
import sys
from typing import Any

from tqdm import tqdm

SECONDS_BETWEEN_LINES = 15


class _Lines(tqdm):
    _last_line = -math.inf

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg != "":  # An empty message only asks to clear the bar.
            print(" ".join(str(self).split()), file=sys.stderr, flush=True)
        return True

    def clear(self, nolock: bool = False) -> None:
        """Do nothing, since a line in a log cannot be erased."""

    def refresh(self, nolock: bool = False, lock_args: Any = None) -> None:
        """Write a line if one is due. Skip tqdm's `nolock` calls after each message, since their count is stale."""
        if not (self.disable or nolock) and self._time() >= max(self.start_t, self._last_line) + self.mininterval:
            self._last_line = self._time()
            self.display()

    def close(self) -> None:
        self.disable = True


def progress_bar(*arguments: Any, **options: Any) -> tqdm:
    """Return a bar on a terminal, and otherwise one that writes plain lines. The arguments are tqdm's."""
    if sys.stderr.isatty():
        return tqdm(*arguments, **options)
    done = "{percentage:.0f}%, {elapsed} gone, {remaining} left"
    if options.get("total") is None and not (arguments and hasattr(arguments[0], "__len__")):
        done = "{n_fmt} done, {elapsed} gone"
    plain = {"bar_format": "{desc} " + done, "miniters": 0, "leave": False}
    return _Lines(*arguments, **options | plain, mininterval=SECONDS_BETWEEN_LINES, delay=SECONDS_BETWEEN_LINES)
