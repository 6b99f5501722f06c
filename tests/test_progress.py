import sys

import pytest
from tqdm import tqdm

from lsr_torch.progress import SECONDS_BETWEEN_LINES, progress_bar


@pytest.fixture
def clock(monkeypatch):
    now = [1000.0]
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    return now


def test_a_log_gets_a_plain_line_now_and_then(capsys, clock):
    for _ in progress_bar(range(10), desc="Enlarging"):
        clock[0] += SECONDS_BETWEEN_LINES / 4
        with tqdm.external_write_mode():
            pass
    assert capsys.readouterr() == ("", "Enlarging 40%, 00:15 gone, 00:22 left\nEnlarging 80%, 00:30 gone, 00:07 left\n")


def test_work_of_unknown_length_is_counted(capsys, clock):
    with progress_bar(desc="Frames") as bar:
        clock[0] += SECONDS_BETWEEN_LINES
        bar.update(7)
        bar.write("A message", file=sys.stderr)
    assert capsys.readouterr().err == "Frames 7 done, 00:15 gone\nA message\n"


def test_short_work_leaves_nothing_in_a_log(capsys, clock):
    assert list(progress_bar(range(3))) == [0, 1, 2]
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    list(progress_bar(range(3)))
    assert "\r100%|" in capsys.readouterr().err
