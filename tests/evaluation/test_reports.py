import csv
import json

import pytest

from lsr_torch.evaluation import reports
from lsr_torch.evaluation.protocol import Score
from lsr_torch.evaluation.scoring import SetResult


def named(name):
    """A result whose set, image and method all have this name."""
    return [SetResult(name, "x2", {name: {name: Score(30.0, 0.9)}})]


@pytest.mark.parametrize(
    ("name", "cell"),
    [("=1+1", "'=1+1"), (" @SUM(A1)", "' @SUM(A1)"), ("-2", "'-2"), ("\t=1", r"\t=1"), ('a,"b";=c', 'a,"b";=c')],
)
def test_csv_holds_no_formula(name, cell):
    _, row = csv.reader(reports.per_image_csv(named(name)).splitlines())
    assert row == [cell, cell, cell, "30.0", "0.9", "x2"]


def test_markdown_holds_no_markup():
    row = reports.markdown_table(named("a|*b*_[c](d)<e>`$\\")).splitlines()[2]
    assert row.startswith(r"| a\|\*b\*\_\[c\](d)\<e\>\`\$\\ | 30.00 / 0.9000")


def test_latex_holds_no_commands():
    table = reports.latex_table(named(r"[a]\b{c}_5%&$#^~"))
    assert r"{[}a{]}\textbackslash{}b\{c\}\_5\%\&\$\#\textasciicircum{}\textasciitilde{} & 30.00 / 0.9000" in table


@pytest.mark.parametrize("suffix", [".csv", ".md", ".tex"])
def test_line_ends_and_stray_bytes_are_spelt_out_and_scripts_are_kept(tmp_path, suffix):
    reports.write_report(tmp_path / f"r{suffix}", named("写真\n\x1b\udcff"))
    text = (tmp_path / f"r{suffix}").read_text(encoding="utf-8")
    assert "写真\\" in text and "udcff" in text and "\x1b" not in text


def test_json_keeps_any_name():
    name = '"写真\n\udcff'
    assert json.loads(reports.summary_json(named(name))) == {name: {"psnr": 30.0, "ssim": 0.9}}
