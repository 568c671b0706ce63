"""Tables and figures, as TeX and a PDF reader see them."""

import re
import subprocess
import threading
from pathlib import Path

import matplotlib
import pytest
from support import photo, program
from torch import nn

import torchdeblock as td
from torchdeblock.reports.charts import styles_for
from torchdeblock.reports.plots import sheet
from torchdeblock.reports.printing import save_pdf

IMAGES = [photo(32, 96)[..., left : left + 32] for left in (0, 32, 64)]
QUICK = {"data": IMAGES, "quality": [10, 20, 40, 60]}
NAMES = ["[a] 5% & $x_1^2$ #{b}", r"\end{tabular} ~<|>", '*σ --Λ é "q"']


def run(name, *arguments):
    done = subprocess.run([program(name), *arguments], capture_output=True, encoding="latin-1")
    assert done.returncode == 0, done.stdout[-1000:]
    return done.stdout


def test_the_tables_of_all_commands_compile():
    results = [
        td.evaluate(dict.fromkeys(NAMES, td.LowPass()), metrics=["mse", "psnr_b"], **QUICK),
        td.sweep(grid={"sigma_range": [10, 20]}, metrics="psnr", **QUICK),
        td.tune(steps=0, ranges=False, **QUICK),
    ]
    tables = "\n\\newpage\n".join(result.latex() for result in results)
    Path("paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}\tiny{tables}"
        r"\end{document}",
        encoding="utf-8",
    )
    log = run("pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex")
    assert "(3 pages" in log and "Missing character" not in Path("paper.log").read_text("latin-1")
    text = run("pdftotext", "-layout", "paper.pdf", "-")
    assert "[a] 5% & $x" in text and "\\end{tabular}" in text and "--" in text
    assert text.count("rate saving") == 3


def test_the_best_of_each_score_is_bold():
    filters = {"same": nn.Identity(), "dark": lambda x: x / 2, "h264": td.create("h264")}
    result = td.evaluate(filters, data=IMAGES, quality=10, metrics=["psnr", "mse"])
    (line,) = (line for line in result.latex().splitlines() if "textbf" in line)
    best = result.rows[-1]
    assert re.findall(r"textbf{(.*?)}", line) == [f"{best['psnr']:.3f}", f"{best['mse']:.3f}"]
    assert "& h264 &" in line and f"{best['gain_high']:+.3f}" in line


@pytest.mark.parametrize(
    ("call", "flags"),
    [
        (td.sweep, {"grid": {"sigma_range": [10, 20]}, "metrics": "psnr"}),
        (td.evaluate, {"filter": {NAMES[0]: nn.Identity()}, "metrics": "psnr"}),
        (td.tune, {"filter": nn.Conv2d(3, 3, 1, bias=False), "steps": 0}),
    ],
)
def test_figures_are_a_column_wide_in_large_embedded_type(pdfs, call, flags):
    result = call(logdir="log", **flags, **QUICK)
    assert Path("log/results.tex").read_text(encoding="utf-8") == result.latex()
    for picture in Path("log").rglob("*.png"):
        assert "Type 3" not in run("pdffonts", picture.with_suffix(".pdf"))
    facts = run("pdfinfo", "log/summary.pdf")
    assert re.search(rf"Pages: +{len(result.figure().axes)}\n", facts)
    assert re.search(r"Page size: +234 x", facts)
    words = re.findall(
        r'xMin="(.*?)" yMin="(.*?)" xMax="(.*?)" yMax="(.*?)">\w{4,}<',
        run("pdftotext", "-bbox", "log/summary.pdf", "-"),
    )
    for left, top, right, bottom in (map(float, word) for word in words):
        assert min(right - left, bottom - top) > 7 and 0 <= left < right <= 234
    assert len(words) > 3 * len(result.figure().axes)


def test_writing_a_pdf_leaves_the_settings_of_other_threads_alone(monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "lines.markersize", 20)
    before, sizes = dict(matplotlib.rcParams.copy()), []

    def panel(axes):
        axes.set_title("A title")
        sizes.append(matplotlib.rcParams["font.size"])
        matplotlib.rcParams["lines.markersize"] = len(sizes)

    figures = {Path(f"{number}.pdf"): sheet([panel]) for number in range(3)}
    threads = [threading.Thread(target=save_pdf, args=item[::-1]) for item in figures.items()]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sizes == [before["font.size"]] * 6
    assert dict(matplotlib.rcParams.copy()) == before | {"lines.markersize": 6}
    assert all("TrueType" in run("pdffonts", path) for path in figures)


def test_runs_differ_without_colour():
    runs = [f"{name} {preset}" for name in td.list_filters() for preset in ("handcrafted", "tuned")]
    styles = styles_for(["no filter", *runs]).values()
    assert len({(s["marker"], s["linestyle"]) for s in styles}) == len(runs) + 1


def test_rows_go_into_pandas():
    pytest.importorskip("pandas")
    result = td.evaluate("h264", metrics="psnr", **QUICK)
    frame = result.to_pandas()
    assert frame.to_dict("records") == result.rows and frame["gain_low"].dtype == float
