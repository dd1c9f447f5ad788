"""Run the lessons, so that each saves its figure in figures/.

python docs/lessons/draw.py [LESSON.md ...]
"""

import contextlib
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).resolve().parent


def main():
    plt.switch_backend("Agg")
    plt.rcParams["savefig.dpi"] = 85
    lessons = [Path(name).resolve() for name in sys.argv[1:]] or sorted(HERE.glob("[0-9]*.md"))
    for lesson in lessons:
        print(f"--- {lesson.name}")
        blocks = re.findall(r"^```python\n(.*?)^```", lesson.read_text("utf-8"), re.M | re.S)
        with contextlib.chdir(HERE / "figures"):
            exec(compile("\n".join(blocks), lesson.name, "exec"), {"__name__": "__main__"})
        plt.close("all")


if __name__ == "__main__":
    main()
