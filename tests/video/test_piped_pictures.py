import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lsr_torch.errors import MissingExtraError
from lsr_torch.media import write_image
from lsr_torch.media.formats import FORMATS
from lsr_torch.upscaling import piping


@pytest.fixture(autouse=True)
def picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (6, 8, 3), dtype=np.uint8)).save("a.png")
    return Path("a.png").read_bytes()


@pytest.mark.parametrize("kind", FORMATS, ids=lambda kind: kind.name)
def test_a_piped_picture_gives_the_bytes_that_a_file_does(pipe, photo, kind):
    source, target = (Path(stem + kind.suffixes[0]) for stem in ("in", "out"))
    try:
        write_image(source, photo[0, :, :16, :24])
    except MissingExtraError as error:
        pytest.skip(str(error))
    said = pipe(b"", source, "-o", target)[2]
    assert pipe(source.read_bytes()) == (0, target.read_bytes(), said.replace(str(source), "standard input"))


def test_either_end_may_be_a_file(pipe, picture):
    status, output, _ = pipe(b"", "a.png", "-o", "-", "--format", "jpeg", "--cover", "12x12")
    assert (status, Image.open(io.BytesIO(output)).format, Image.open(io.BytesIO(output)).size) == (0, "JPEG", (16, 12))
    assert pipe(picture, "-", "-o", "b.webp")[:2] == (0, b"b.webp\n") and Image.open("b.webp").format == "WEBP"
    Path("-").write_bytes(picture)
    assert pipe(b"", "./-")[:2] == (0, b"-_x2\n")


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"", "it is empty"),
        (b"\x1a\x45\xdf\xa3" + bytes(9000), "it is neither Y4M nor a picture"),
        (b"%PDF-1.7", "PDF files are not supported"),
        (b"\x89PNG\r\n\x1a\n", "the PNG file is damaged"),
        (b"\x89PNG" + bytes(9000), "a picture of over 1,600 bytes is too large"),
    ],
    ids=range(5),
)
def test_other_input_is_named(pipe, monkeypatch, content, said):
    monkeypatch.setattr(piping, "_MAX_METADATA_BYTES", 0)
    status, output, errors = pipe(content, "-", "--max-pixels", 100)
    assert (status, output) == (1, b"") and errors.startswith(f"Error: standard input: {said}")


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("- a.png", "only one input"),
        ("a.png a.png -o -", "only one input"),
        (". -o -", "only one picture or clip"),
        ("book.cbz -o -", "only one picture or clip"),
        ("- -o folder", "name a file"),
        ("- -o b.txt", "names no image format"),
        ("- -o a.png --overwrite", "never written over"),
    ],
)
def test_a_wrong_call(pipe, picture, arguments, said):
    with open("a.png", "rb") as file:
        status, output, errors = pipe(file, *arguments.split())
    assert (status, output, os.listdir(), Path("a.png").read_bytes()) == (2, b"", ["a.png"], picture) and said in errors


@pytest.mark.skipif(sys.platform == "win32", reason="it has no pseudo-terminals")
def test_a_terminal_is_refused_at_either_end(pipe, picture):
    screen, terminal = os.openpty()
    with open(screen, "rb"), open(terminal, "rb") as keyboard, open(os.dup(terminal), "wb") as display:
        status, _, errors = pipe(picture, output=display)
        assert status == 2 and "standard output is a terminal" in errors
        status, _, errors = pipe(keyboard)
        assert status == 2 and "standard input is a terminal" in errors


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")
def test_a_full_disk_is_an_error(pipe, picture):
    with open("/dev/full", "wb") as output:
        status, _, errors = pipe(picture, output=output)
    assert status == 1 and "standard output: cannot be written: No space" in errors
