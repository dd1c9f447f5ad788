"""The students' notebooks. in_jupyter.py runs the solved ones."""

import re
import runpy
from pathlib import Path

import pytest

TOOL = runpy.run_path(str(Path(__file__).parents[2] / "docs/tools/notebooks.py"))


@pytest.mark.parametrize("page", TOOL["LESSONS"], ids=lambda page: page.stem)
def test_the_students_notebook_has_no_solutions_and_no_dead_links(page):
    student = "\n".join(cell.source for cell in TOOL["notebook"](page, solved=False).cells)
    assert re.findall(r"^### (\w+):", student, re.MULTILINE)[:3] == ["Easy", "Medium", "Hard"]
    for solution in re.findall(
        r"Solution</summary>(.*?)</details>", page.read_text("utf-8"), re.DOTALL
    ):
        words, code = solution.split("```python")
        assert words.strip()[:40] not in student
        assert code.strip("`\n") not in student
    for target in re.findall(r"\]\(([^():]+\.(?:md|png|ipynb)[^()]*)\)", student):
        assert target in [f"{lesson.stem}.ipynb" for lesson in TOOL["LESSONS"]]
