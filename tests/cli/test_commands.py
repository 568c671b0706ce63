import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import ROOT, one_error_line, photo_folder, table_rows

import torchdeblock as td
from torchdeblock.benchmark.measure import Row
from torchdeblock.benchmark.page import write_page
from torchdeblock.cli import COMMANDS

HELP_WITHOUT_TORCH = """
import sys
from torchdeblock.cli import COMMANDS, main
for command in COMMANDS:
    try:
        main([command, "--help"])
    except SystemExit as stop:
        assert stop.code == 0
assert "torch" not in sys.modules
"""


def test_help_answers_without_importing_torch():
    result = subprocess.run(
        [sys.executable, "-c", HELP_WITHOUT_TORCH], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert all(f"torchdeblock {command}" in result.stdout for command in COMMANDS)


@pytest.mark.parametrize("command", ["tune", "sweep", "evaluate", "benchmark"])
def test_the_scripts_are_the_commands(command):
    script = [sys.executable, ROOT / "scripts" / f"{command}.py", "--no-such-flag"]
    result = subprocess.run(script, capture_output=True, text=True)
    assert result.returncode == 2 and f"torchdeblock {command}" in result.stderr


def test_a_misspelt_command(cli):
    one_error_line(cli("restor"), "did you mean 'restore'")


def test_benchmark_prints_a_ratio_to_its_peer(cli):
    status, out, _ = cli("benchmark", "--only", "jpeg", "--threads", torch.get_num_threads())
    row, *_ = table_rows(out)
    ours, theirs, ratio = (
        float(row[key].split()[0].strip("×")) for key in ("ours", "theirs", "ratio")
    )
    assert status == 0 and ratio == pytest.approx(theirs / ours, rel=0.02)


def test_the_speed_page_keeps_its_text_and_shows_a_detail_only_if_it_misses(tmp_path):
    page = tmp_path / "speed.md"
    write_page(page, [Row("old", 1, "", 1)], "first")
    page.write_text(page.read_text("utf-8") + "Method.", "utf-8")
    details = [
        Row(name, 2, "", 8, at_least=least, detail=True)
        for name, least in (("met", 4), ("missed", 5))
    ]
    write_page(page, [Row("new", 1, "", 1), *details], "second")
    text = page.read_text("utf-8")
    assert [row["measure"] for row in table_rows(text)] == ["new", "missed"]
    assert text.endswith("Method.") and "first" not in text


@pytest.mark.parametrize(
    ("words", "shown"),
    [
        ("--page {here}/docs/speed.md", "--page docs/speed.md"),
        ("--page={away}/speed.md", "--page=.../speed.md"),
        ("--preset {away}/lr=1/tuned.json", "--preset .../tuned.json"),
        ("--data {away}/a/set {away}/b/set ../set", "--data .../a/set .../b/set ../set"),
    ],
)
def test_the_speed_page_holds_no_absolute_path(words, shown):
    here = Path.cwd()
    command = "torchdeblock " + words.format(here=here.as_posix(), away=here.parent.as_posix())
    write_page(Path("speed.md"), [Row("", 1, "", 1)], command)
    assert f"\ntorchdeblock {shown}\n" in Path("speed.md").read_text("utf-8")


def test_the_pages_of_results_and_of_a_study_hold_no_absolute_path(cli):
    here = Path.cwd()
    sets = [here / photo_folder(f"{name}/set", count=1, size=32) for name in "ab"]
    td.save_preset(td.LowPass(), preset := here / "mine.json")
    flags = ("--data", *sets, "--preset", preset, "--quality", 10, "--metrics", "psnr")
    assert cli("evaluate", *flags, "--page", here / "page.md")[0] == 0
    assert cli("study", "make", *sets)[0] == 0
    for page in (Path(name).read_text("utf-8") for name in ("page.md", "study.html")):
        assert here.name not in page and "a/set" in page and "b/set" in page


def test_a_missed_target_says_so():
    rows = [
        Row("", 2, "", 7, at_least=4),
        Row("", 2, "", 8, at_least=4),
        Row("", 2, "", 1, at_most=1.5),
    ]
    assert [row.cells()[-1] for row in rows] == ["NO", "yes", "NO"]
