"""Build a student's and a solved notebook from each lesson.

python docs/tools/notebooks.py FOLDER

In a lesson, an exercise is a block of code to fill in, a folded solution, and a check.
Plotting code is folded too.
"""

import argparse
import re
from pathlib import Path

import jupytext

LESSONS = sorted(
    (Path(__file__).resolve().parents[1] / "lessons").glob("[0-9]*.md"),
    key=lambda page: int(page.name.partition("-")[0]),
)
EXERCISE = re.compile(
    r"(?P<blank>^```python\n(?:(?!```).)*```\n)\s*"
    r"<details markdown>\s*<summary>Solution</summary>\n(?P<solution>.*?)</details>\s*"
    r"(?P<check>^```python\n# Check\n.*?)^```\n",
    re.MULTILINE | re.DOTALL,
)
PLOTTING = re.compile(
    r"<details markdown>\s*<summary>Plotting code</summary>\s*```python\n(.*?^```\n)\s*</details>",
    re.MULTILINE | re.DOTALL,
)
OUTPUT = re.compile(r"^```output\n(.*?)^```\n", re.MULTILINE | re.DOTALL)
FIGURE = re.compile(r"^!\[.*\n", re.MULTILINE)
LOCAL_LINK = re.compile(r"\[([^\]\[]+)\]\(([^():]+)\.md(?:#[\w-]+)?\)")
KERNEL = {"name": "python3", "language": "python", "display_name": "Python 3"}


def notebook(page, solved):
    def exercise(found):
        answer = "**Solution.**\n" + found["solution"] if solved else found["blank"]
        return f'{answer}\n{found["check"]}print("Passed.")\n```\n'

    def link(found):
        beside = page.with_name(f"{Path(found[2]).name}.md") in LESSONS and "/" not in found[2]
        return f"[{found[1]}]({found[2]}.ipynb)" if beside else found[1]

    text = PLOTTING.sub(r"```python\n# Plotting code\n\1", page.read_text("utf-8"))
    text = EXERCISE.sub(exercise, text)
    if "<details" in text:
        raise ValueError(f"{page.name} has a solution that is not between a blank and a check.")
    text = LOCAL_LINK.sub(link, FIGURE.sub("", OUTPUT.sub("", text)))
    book = jupytext.reads(re.sub(r"\n{3,}(?=```python|#+ )", "\n\n", text), fmt="md")
    book.metadata = {"kernelspec": KERNEL}
    for cell in book.cells:
        if cell.source.startswith("# Plotting code"):
            cell.metadata["jupyter"] = {"source_hidden": True}
    return book


def build(folder):
    for edition in ("student", "solved"):
        (folder / edition).mkdir(parents=True, exist_ok=True)
        for page in LESSONS:
            book = notebook(page, solved=edition == "solved")
            jupytext.write(book, folder / edition / f"{page.stem}.ipynb")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    build(folder)
    print(f"The notebooks are in {folder / 'student'} and {folder / 'solved'}.")
