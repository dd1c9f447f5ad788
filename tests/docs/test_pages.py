"""Every example of the manual prints what its page shows. The lessons run as notebooks."""

import os
import runpy
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
from joblib.externals.loky import get_reusable_executor
from printed import is_as_shown

import sagopt

ROOT = Path(__file__).parents[2]
TOOL = runpy.run_path(str(ROOT / "docs/tools/draw.py"))
PAGES = [
    page
    for page in TOOL["PAGES"]
    if not page.name[0].isdigit() and "```python" in page.read_text("utf-8")
]


@pytest.fixture(autouse=True)
def fresh_session(tmp_path, monkeypatch, restored_registry):
    matplotlib.use("Agg")
    monkeypatch.setenv("PYTHONPATH", str(Path(sagopt.__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    with matplotlib.rc_context():
        yield
    plt.close("all")
    get_reusable_executor(reuse=True).shutdown()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_each_example_shows_its_real_output(page):
    count = 0
    for block, printed in TOOL["run"](page):
        count += 1
        assert printed or plt.get_fignums(), f"This example shows nothing:\n{block[2]}"
        assert is_as_shown(printed, block[3] or ""), (
            f"Run docs/tools/draw.py. It prints:\n{printed}"
        )
    assert count == page.read_text("utf-8").count("```python")


def test_a_changed_word_or_figure_is_not_as_shown():
    assert is_as_shown("gap  3e-12, x [ 0.5]", "gap 1.1e-10, x [0.501]")
    assert not any(is_as_shown("CONVERGED 0.5", s) for s in ("STALLED 0.5", "CONVERGED 0.6", ""))


def test_the_demo_races_four_methods_and_the_default_ends_lowest(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo.py"])
    runpy.run_path(str(ROOT / "docs/examples/demo.py"), run_name="__main__")
    table, ending = capsys.readouterr().out.split("\n\n")[1:3]
    errors = {line[:18].strip(): float(line.split()[-1]) for line in table.splitlines()[1:]}
    assert errors["the default"] < 1e-8 and errors["SAG"] < errors["SGD"]
    assert errors["SAG"] < errors["gradient descent"] and "proves" in ending
