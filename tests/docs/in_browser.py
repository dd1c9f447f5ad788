"""Open the built site from disk in headless Chromium. `make test-browser` runs this file."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from playwright.sync_api import sync_playwright

from sagopt import textbook as tb
from sagopt import theory

ROOT = Path(__file__).parents[2]
PAGES = [
    page.relative_to(ROOT / "docs").with_suffix(".html").as_posix()
    for page in sorted(ROOT.glob("docs/**/*.md"))
]
TOO_WIDE = """() => [...document.querySelectorAll("html, div.formula")]
    .filter((part) => part.scrollWidth > part.clientWidth + 2).map((part) => part.innerText)"""
PROSE = """() => {
    const article = document.querySelector("article").cloneNode(true);
    article.querySelectorAll("code, math, script").forEach((part) => part.remove());
    return article.textContent;
}"""


@pytest.fixture(scope="module")
def browser():
    path = os.getenv("CHROMIUM") or shutil.which("chromium")
    assert path, "Install Chromium, or set CHROMIUM to the path of a browser based on it."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture(scope="module")
def tab(browser):
    return browser.new_page(viewport={"width": 1280, "height": 900}, offline=True)


@pytest.fixture
def visit(tab):
    """Open a page, which may then raise no error and ask for nothing beyond the disk."""
    faults = []

    def note_request(request):
        if not request.url.startswith(("file:", "data:")):
            faults.append(request.url)

    def note_error(error):
        faults.append(error)

    def visit(name):
        tab.goto((ROOT / "site" / name).as_uri())
        tab.evaluate("document.fonts.ready")
        return tab

    tab.on("request", note_request)
    tab.on("pageerror", note_error)
    yield visit
    tab.remove_listener("request", note_request)
    tab.remove_listener("pageerror", note_error)
    assert faults == []


@pytest.mark.parametrize("name", PAGES)
def test_a_page_is_whole_and_fits_a_desktop_and_a_phone(name, visit):
    page = visit(name)
    assert page.locator("details[open] > summary:text-is('Solution')").count() == 0
    page.evaluate("document.querySelectorAll('details').forEach((part) => (part.open = true))")
    for width in (390, 1280):
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate(TOO_WIDE) == []
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    prose = page.evaluate(PROSE)
    assert [mark for mark in ("$", "\\", "```") if mark in prose] == []


def test_formulas_have_their_font(visit):
    page = visit("lessons/7-the-proof.html")
    assert page.evaluate("[...document.fonts].map((font) => font.status)") == ["loaded"]


def test_the_api_page_keeps_its_asterisks(visit):
    page = visit("api/solving.html")
    assert "2/(L+n*mu)" in page.inner_text("article")
    assert set(page.locator("article em").all_inner_texts()) <= {"required"}


def test_the_api_page_does_not_split_a_result_by_its_lines(visit):
    lists = visit("api/solving.html").locator("xpath=//p[span='Returns:']/following::ul[1]")
    assert {one.locator("li").count() for one in lists.all()} == {1}


def read_run(page):
    return json.loads(page.evaluate("JSON.stringify({ ...playground.run, tables: null })"))


def drag(page, **values):
    for name, value in values.items():
        page.eval_on_selector(f"#{name}", "(slider, value) => (slider.value = value)", value)
        page.dispatch_event(f"#{name}", "input")


@pytest.mark.parametrize(
    ("n", "condition", "step"), [(2, 0, -1), (7, 0.83, -0.31), (40, 2, 0.1), (23, 0.2, 0.7)]
)
def test_the_playground_computes_what_the_textbook_does(n, condition, step, visit):
    page = visit("lessons/playground.html")
    drag(page, n=n, condition=condition, step=step, time=3)
    run = read_run(page)
    f = theory.Problem(run["A"], run["b"], "squared", l2=0)
    assert (f.n, set(run["rows"])) == (n, set(range(n)))
    assert_allclose([np.linalg.cond(f.A.T @ f.A), run["alpha"]], [10**condition, 10**step / f.L])

    start = {"x0": run["paths"]["SG"][0], "alpha": run["alpha"]}
    traces = {
        "SG": tb.run(tb.sg, f, rows=run["rows"][:300], every=1, **start),
        "SAG": tb.run(tb.sag_table, f, rows=run["rows"][:300], every=1, **start),
        "FG": tb.run(tb.fg, f, 40, **start),
    }
    for name, trace in traces.items():
        path, shown = (np.array(run[key][name], float) for key in ("paths", "errors"))
        # By the size of the point: where a run diverges, one coordinate may still be near zero.
        apart, size = (np.linalg.norm(x, axis=1) for x in (path[: len(trace.x)] - trace.x, trace.x))
        assert np.all(apart <= 1e-9 * size + 1e-10), name
        errors = np.sum((trace.x - f.x_star) ** 2, axis=1)
        assert_allclose(shown[: len(errors)], errors, rtol=1e-6, atol=1e-16)
    bound = theory.proposition_1(np.arange(1, 40 * n + 1), **f.constants(start["x0"]))
    assert_allclose(run["bound"][1:], bound)

    table = np.zeros((n, 2))
    for i, x in zip(run["rows"][: 3 * n], traces["SAG"].x, strict=False):
        table[i] = f.gradient(i, x)
    shown = [cell.split()[1:] for cell in page.locator("#table div").all_inner_texts()]
    assert_allclose(np.array(shown, float), [table.mean(axis=0), *table], atol=6e-4)
    assert "NaN" not in page.inner_html("#board")


def test_the_playground_answers_the_mouse(visit):
    page = visit("lessons/playground.html")
    for control in ("#step", "#condition", "#n", "#time", "#plane", "#next", "#redraw", "#proven"):
        before = page.inner_html("#plane")
        page.click(control, position={"x": 60, "y": 8})
        assert page.inner_html("#plane") != before, control
    run = read_run(page)
    assert run["alpha"] == pytest.approx(1 / (2 * len(run["b"]) * run["L"]))
    assert "bounds SAG's mean error" in page.inner_text("#verdict")

    drag(page, n=2, time=39)
    page.click("#play")
    page.wait_for_selector("#play:text-is('Play')")
    assert page.inner_text("#time-shown") == "step 80"
