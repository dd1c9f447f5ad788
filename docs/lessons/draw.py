"""Run the lessons and the page on penalties, so that each saves its figure in figures/ beside it.

python docs/lessons/draw.py [PAGE.md ...]
"""

import contextlib
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).resolve().parent
PAGES = [*sorted(HERE.glob("[0-9]*.md")), HERE.parent / "penalties.md"]


def main():
    plt.switch_backend("Agg")
    plt.rcParams["savefig.dpi"] = 85
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(f"--- {page.name}")
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        with contextlib.chdir(page.parent / "figures"):
            exec(compile("\n".join(blocks), page.name, "exec"), {"__name__": "__main__"})
        plt.close("all")


if __name__ == "__main__":
    main()
