"""Run the lessons as `make notebooks` builds them, in a Jupyter kernel: `make test-notebooks`."""

import os
import runpy
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient
from printed import is_as_shown

import sagopt

TOOL = runpy.run_path(str(Path(__file__).parents[2] / "docs/tools/notebooks.py"))
each_lesson = pytest.mark.parametrize("page", TOOL["LESSONS"], ids=lambda page: page.stem)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebooks")
    TOOL["build"](folder)
    return folder


@pytest.fixture(scope="module")
def kernel(built):
    """One for all the lessons, since starting it takes longer than most of them."""
    paths = os.pathsep.join([str(Path(sagopt.__file__).parents[1]), os.getenv("PYTHONPATH", "")])
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    manager = KernelManager()
    manager.start_kernel(
        cwd=built, env=environment | {"PYTHONPATH": paths, "IPYTHONDIR": str(built)}
    )
    yield manager
    manager.shutdown_kernel(now=True)


def read(built, edition, page):
    return nbformat.read(built / edition / f"{page.stem}.ipynb", as_version=4)


def execute(cells, kernel):
    book = nbformat.v4.new_notebook(cells=cells)
    client = NotebookClient(book, km=kernel, timeout=300)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    return [output for cell in book.cells for output in cell.get("outputs", [])]


def printed(outputs, stream):
    return "".join(output.text for output in outputs if output.get("name") == stream)


@each_lesson
def test_the_solved_notebook_prints_what_the_page_shows_and_blanks_fail(page, built, kernel):
    text, reset = page.read_text("utf-8"), nbformat.v4.new_code_cell("%reset -f")
    outputs = execute([reset, *read(built, "solved", page).cells], kernel)
    shown = "".join(TOOL["OUTPUT"].findall(text)) + (count := text.count("# Check")) * "Passed.\n"
    assert is_as_shown(printed(outputs, "stdout"), shown), printed(outputs, "stdout")
    assert printed(outputs, "stderr") == ""
    figures = [output for output in outputs if "image/png" in output.get("data", {})]
    assert len(figures) == len(TOOL["FIGURE"].findall(text))

    cells = [cell for cell in read(built, "student", page).cells if cell.cell_type == "code"]
    homework = cells[-2 * count :]
    for check in homework[1::2]:
        check.metadata.tags = ["raises-exception"]
    errors = [output.get("ename") for output in execute(homework, kernel)]
    assert errors == count * ["NotImplementedError"]
