"""Each check refuses a plausible wrong answer with a message, and takes other right ones."""

import ast
import runpy
from functools import cache
from pathlib import Path

import pytest

TOOL = runpy.run_path(str(Path(__file__).parents[2] / "docs/tools/notebooks.py"))
TEXTS = [TOOL["PLOTTING"].sub("", page.read_text("utf-8")) for page in TOOL["LESSONS"]]
EXERCISES = [list(TOOL["EXERCISE"].finditer(text)) for text in TEXTS]


def code_in(text):
    return [part.partition("```")[0] for part in text.split("```python\n")[1:]]


# For each lesson and exercise, either whole code, or a replacement to make in the solution.
WRONG = [
    [
        (" / len(A)", " / 30"),
        ("2 / (mu + L)", "1 / L"),
        ("((high - low) / (high + low)) ** 2", "0.9"),
    ],
    [
        ("A @ np.ones(A.shape[1])", "np.ones(len(A))"),
        ("(2 - alpha) / 2", "4"),
        ("1 / k", "k**-0.5"),
    ],
    [
        ("H[i] @ (x - c[i])", "0 * x"),
        ("true / n + (1 - 1 / n)", "true / 5 + 0.8"),
        ("alpha / n, 1 - 1 / n", "alpha / 3, 2 / 3"),
        ("alpha / n * d", "alpha * fresh"),
    ],
    [
        "def passes_per_digit(L, mu): return ()",
        ("2 / (n - 8)", "1 / 16"),
        ("rtol=1e-9, atol=0", "atol=0.1"),
    ],
    [
        "def lipschitz(A, lam, gamma): return tb.Problem(A, np.ones(len(A)), lam=lam).L",
        ("(2 * L)", "(4 * L)"),
        ('"squared"', '"logistic"'),
    ],
    [
        ("1 - alpha * lam", "1 - alpha * 0.2"),
        "def catch_up(x, rho, c, k):\n for _ in range(k): x = rho * x - c\n return x",
        """def lazy_average(f, rows, alpha):
            z, kappa, total = np.zeros(f.p), 1.0, np.zeros(f.p)
            for i in rows:
                slope = f.slope(i, kappa * f.dot(i, z))
                kappa *= 1 - alpha * f.lam
                f.add(z, -alpha * slope / kappa, i)
                total += kappa * z
            return total / len(rows)""",
    ],
    [
        ("np.hypot(1, u - b)", "(1 + abs(u - b))"),
        ("self.tau = tau", "self.tau = 0.9"),
        ("1.06", "1.0"),
    ],
    [
        ("return 2 * (", "return 3 * ("),
        ("[-1, 0]", "[0, 0]"),
        "def best_delta(n, L, mu): return mu / (4 * n * L)",
    ],
    [
        ("(1 + 2 * epoch)", "(2 + epoch)"),
        ("(change + d / f.n)", "(change + d) / f.n"),
        "def weight(L): return 1 / 9",
    ],
    [
        ("alpha * h", "alpha * 3"),
        ("x - alpha * s * f.A[i]", "x - alpha * f.gradient(i, x)"),
        "def incremental_newton(f, x): yield f.x_star",
        "def incremental_newton(f, x): return newton(f, x)",
    ],
    [
        ("s**2 / 2", "s**2"),
        ("s = r - A @ np.linalg.lstsq(A, r, rcond=None)[0]", "s = r"),
        ("s = r * l1 / max(l1, abs(A.T @ r).max() / len(b))", "s = r"),
    ],
    [
        "def passes_to(curve, level): return curve.passes[np.argmax(curve.excess < level)]",
        ("rng.permutation(f.n)", "np.arange(f.n)"),
        ("q = f.norms2 / f.norms2.sum()", "q = np.full(f.n, 1 / f.n)"),
    ],
    [("semilogy", "loglog"), ("errors > floor", "errors > 0"), ("slopes - y[batch]", "slopes")],
]
ALSO_RIGHT = {
    (0, 2): (
        "4 / (high + low) ** 2, ((high - low) / (high + low)) ** 2",
        "1 / L, (1 - low / high) ** 2",
    ),
    (1, 0): ("np.ones(A.shape[1])", "np.arange(A.shape[1])"),
    (5, 0): "def steps_between_folds(alpha, lam): return 20.7 / (alpha * lam)",
    (7, 2): """def best_delta(n, L, mu):
        s, c = np.geomspace(1e-6, 10, 100_000), 1 - 1 / n
        return np.minimum(mu / (4 * L) / (1 + c * s), 1 / (3 + c / s)).max() / n""",
    (8, 2): ("return 4 /", "return 4.2 /"),
}


@cache
def variables(lesson):
    names = {}
    for code in code_in(TEXTS[lesson].partition("## Homework")[0]):
        exec(code, names)
    return names


def run_check(lesson, number, answer):
    exercise, names = EXERCISES[lesson][number], dict(variables(lesson))
    if isinstance(answer, tuple):
        (solution,) = code_in(exercise["solution"])
        assert answer[0] in solution
        answer = solution.replace(*answer)
    exec(answer, names)
    return lambda: exec(code_in(exercise["check"])[0], names)


@pytest.mark.parametrize("lesson", range(len(TEXTS)))
def test_each_check_refuses_a_wrong_answer_and_takes_a_right_one(lesson):
    count = len(EXERCISES[lesson])
    assert len(WRONG[lesson]) >= count >= 3
    for number, answer in enumerate(WRONG[lesson]):  # any more are for the last exercise
        check = run_check(lesson, min(number, count - 1), answer)
        with pytest.raises(AssertionError, match=r"\w+ \w+"):
            check()
    for (own, number), answer in ALSO_RIGHT.items():
        if own == lesson:
            run_check(lesson, number, answer)()


@pytest.mark.parametrize("lesson", range(len(TEXTS)))
def test_every_assertion_has_a_message(lesson):
    for exercise in EXERCISES[lesson]:
        nodes = ast.walk(ast.parse(code_in(exercise["check"])[0]))
        messages = [node.msg for node in nodes if isinstance(node, ast.Assert)]
        assert messages and all(messages)
