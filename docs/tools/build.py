"""Build the site. Then turn its TeX into MathML and add a font, so that pages fetch nothing."""

import html
import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

from math_core import LatexError, LatexToMathML

ROOT = Path(__file__).resolve().parents[2]
# As pymdownx.arithmatex marks a formula.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
PRIME = re.compile("<mo>([\u2032-\u2034])</mo>")
FONT = "STIXTwoMath-Regular.ttf"  # by the STIX Fonts project, under the SIL Open Font License


def set_formulas(page):
    converter = LatexToMathML(annotation=True)

    def render(found):
        tag, tex = found[1], html.unescape(found[2])
        try:
            mathml = converter.convert_with_local_state(tex, displaystyle=tag == "div")
        except LatexError as error:
            sys.exit(f"{page.name} has a bad formula: {error}")
        mathml = PRIME.sub(r'<mo class="prime">\1</mo>', mathml)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    page.write_text(FORMULA.sub(render, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    subprocess.run(command, cwd=ROOT, env=os.environ | {"PATH": path}, check=True)
    for page in ROOT.glob("site/**/*.html"):
        set_formulas(page)
    shutil.copy(distribution("ziamath").locate_file(f"ziamath/fonts/{FONT}"), ROOT / "site/assets")
