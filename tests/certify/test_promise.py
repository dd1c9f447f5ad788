"""`success`, `gap` and NO_MINIMIZER are true, as judged in high precision.

`python tests/certify/test_promise.py COUNT [FIRST [FAMILY]]`, with tests/support on PYTHONPATH,
tries COUNT seeds and prints each failure. `draw_case(seed).fit()` repeats a default call.
"""

import sys
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pytest
from awkward_problems import draw_case, draw_grouped, draw_other
from exact_barrier import BarrierReference
from exact_other_losses import REFERENCES
from exact_reference import Reference, precise
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sagopt
from sagopt import Status

EPS = np.finfo(float).eps
SOLVABLE, MISSED = "cases with a minimiser", "default call missed the minimiser"
FAMILIES = {"smooth": (draw_case, Reference), "groups": (draw_grouped, BarrierReference)}
FAMILIES |= {name: (partial(draw_other, name), kind) for name, kind in REFERENCES.items()}


def broken_promises(result, reference, exact, tol):
    """What the result claims that is not so, as pairs of a kind and the evidence.

    The null model is that of `exact`, in which a rounded dependence is an exact one.
    """
    if result.status == Status.NO_MINIMIZER and reference.has_minimiser:
        yield "false NO_MINIMIZER", ""
    if result.success and not reference.has_minimiser:
        yield "success without a minimiser", ""
    w = reference.point(result)
    if not np.isfinite(w).all():
        yield "a point that is not finite", ""
        return
    if (w < reference.lower).any() or (w > reference.upper).any():
        yield "outside the bounds", ""
        return
    origin = float(reference.value(reference.origin))
    rise = float(reference.value(precise(w))) - origin
    if result.status == Status.STALLED and rise > 1e-6 * abs(origin):
        yield "stalled above the start", f"by {rise:.3g}"
    if not result.success and result.gap == np.inf:
        return
    least = reference.value(reference.best)
    error = float(reference.value(precise(w)) - least)
    drop = float(exact.value(exact.null) - least)
    rounding = EPS * abs(origin)
    unseen = EPS * abs(float(least)) + 1e-8 * rounding  # too small to show in `fun`
    if error < -unseen:
        yield "the reference is not the minimum", f"error {error:.3g}"
    if not error <= result.gap * (1 + 1e-9) + unseen:
        yield "gap below the error", f"gap {result.gap:.3g}, error {error:.3g}, drop {drop:.3g}"
    # Unpenalised columns can make the null model the optimum, and no float64 point has no error.
    allowed = tol * drop + unseen if drop > rounding else max(rounding, unseen)
    if result.success and not error <= max(allowed, reference.resolution):
        yield "false success", f"error {error:.3g}, drop {drop:.3g}"


def try_seed(seed, counts, family="smooth"):
    """Fit one case three times and count the outcomes. Return lines for faults, and for misses."""
    draw, kind = FAMILIES[family]
    case = draw(seed)
    reference = as_given = kind(case.exact_X.astype(float), case.y, case.loss, **case.model)
    # A claim must hold for X as given, unless the message says that it overlooks X's rounding.
    if (case.exact_X != case.exact_X.astype(float)).any():
        reference = kind(case.exact_X, case.y, case.loss, **case.model)
    counts["cases"] += 1
    counts[SOLVABLE] += reference.has_minimiser
    faults, misses = [], []
    for options in ({}, case.variant, case.detour):
        call = f"{getattr(options.get('route'), '__name__', options or 'default call')}\n    {case}"
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                warnings.simplefilter("ignore", sagopt.ConvergenceWarning)
                result = case.fit(**options)
        except Exception as error:
            may_refuse = options.get("method", "auto") not in ("auto", "newton")
            if isinstance(error, ValueError) and "no best theta" in str(error):
                may_refuse = not reference.has_minimiser
                counts["refused for want of a theta"] += may_refuse
                if may_refuse:
                    continue
            if may_refuse and isinstance(error, ValueError) and "method" in str(error):
                counts["refused by a named method"] += 1
            else:
                counts["FAULT: exception"] += 1
                faults.append(f"seed {seed}: {error!r} from {call}")
            continue
        counts["fits"] += 1
        counts[f"fits that ended {result.status.name}"] += 1
        ending = f"{result.status.name} by {result.method}"
        judge = reference if "taken as exact" in result.message else as_given
        for fault, evidence in broken_promises(result, judge, reference, options.get("tol", 1e-8)):
            counts[f"FAULT: {fault}"] += 1
            faults.append(f"seed {seed}: {fault} ({evidence}), {ending}, {call}")
        if "method" not in options and reference.has_minimiser and not result.success:
            counts[f"{options['route'].__name__} call missed" if options else MISSED] += 1
            misses.append(f"seed {seed}: missed, gap {result.gap:.3g}, {ending}, {call}")
    return faults, misses


def summary(counts):
    return "\n".join(f"{count:6} {name}" for name, count in sorted(counts.items()))


def test_claims_are_true_and_the_default_call_succeeds(capsys):
    counts, missed = Counter(), []

    # A smaller seed is no simpler, so nothing is shrunk.
    @settings(phases=[Phase.generate], max_examples=settings.default.max_examples * 2 // 5)
    @given(st.integers(0, 2**32))
    def claims_are_true(seed):
        faults, misses = try_seed(seed, counts)
        missed.extend(misses)
        assert not faults, "\n".join(faults)

    claims_are_true()
    if counts["fits"] >= 2000:
        with capsys.disabled():
            print(f"\n{summary(counts)}")
    # A short run is too small a sample to hold to one in a hundred.
    assert counts[MISSED] <= max(2, 0.01 * counts[SOLVABLE]), "\n".join(missed)


HARD_SEEDS = {
    "a flat hinge, along which only the L1 term slopes": 530,
    "a chunk in which no row counts": 1162,
    "a leap along dependent Unix times": 1137,
    "an empty column beside a flat direction": 1781,
    "empty columns and bounds": 1980,
    "separated classes whose loss is all rounding": 2805,
    "unpenalised columns that fit exactly": 2323,
}


@pytest.mark.parametrize("case", HARD_SEEDS)
def test_a_hard_case_keeps_the_promise(case):
    assert try_seed(HARD_SEEDS[case], Counter()) == ([], [])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("family", [*FAMILIES][1:])
def test_the_other_families_keep_the_promise(family, seed):
    assert not try_seed(seed, Counter(), family)[0]


if __name__ == "__main__":
    count, first = map(int, [*sys.argv[1:], 0][:2])
    totals = Counter()
    for seed in range(first, first + count):
        try:
            for lines in try_seed(seed, totals, *sys.argv[3:]):
                print(*lines, sep="\n", end="\n" * bool(lines), flush=True)
        except ArithmeticError:
            totals["cases that the reference could not solve"] += 1
    print(summary(totals))
