"""Run the pages' code, and refresh their figures and printed output.

python docs/tools/draw.py [PAGE.md ...]
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from unittest import mock

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(
    r"^(```python\n(.*?)^```\n)(?:\n```output\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL
)
FIGURE = re.compile(r"^!\[.*\]\((.*\.png)\)", re.MULTILINE)
DPI = 220  # a figure fills a projector's 1920 pixels


def run(page):
    """Yield each block of code and what it printed. Its figure, if it drew one, is still open.

    As in an interactive session, pickle finds the page's classes and workers rerun nothing.
    """
    text, main = page.read_text("utf-8"), ModuleType("__main__")
    sys.modules["__main__"], caller = main, sys.modules["__main__"]
    try:
        for block in BLOCK.finditer(text):
            code = "\n" * text.count("\n", 0, block.start(2)) + block[2]  # for the line numbers
            with (
                contextlib.redirect_stdout(io.StringIO()) as printed,
                mock.patch.object(plt, "show"),
            ):
                exec(compile(code, str(page), "exec"), vars(main))
            yield block, printed.getvalue()
            plt.close("all")
    finally:
        sys.modules["__main__"] = caller


def refresh(page):
    text, fresh = page.read_text("utf-8"), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in run(page):
            fresh.append(block[1] + f"\n```output\n{printed}```\n" * bool(printed))
            if plt.get_fignums():
                save(page.parent / FIGURE.search(text, block.end())[1])
    page.write_text(BLOCK.sub(lambda _: fresh.pop(0), text), "utf-8")


def save(path):
    plt.savefig(path, dpi=DPI)
    with Image.open(path) as image:  # a palette makes the file several times smaller
        small = image.convert("RGB").quantize(dither=Image.Dither.NONE)
    small.save(path, optimize=True)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(page.name)
        refresh(page)
