"""What users pickled or saved with a release opens whole, and still works."""

import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_equal
from sklearn.base import clone

import sagopt
from sagopt import experiments, textbook

pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read arrays that NumPy 2 pickled")
FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = {
    name: pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())
    for name in ("release-0.1.0", "version-2")
}
X, TARGETS = RELEASES["version-2"]["X"], RELEASES["version-2"]["targets"]  # the same in each
each_release = pytest.mark.parametrize("release", RELEASES)

# It speaks of scikit-learn's own version, which the fixtures cannot follow.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def each(kind):
    pairs = [(release, name) for release, stored in RELEASES.items() for name in stored[kind]]
    return pytest.mark.parametrize(("release", "name"), pairs)


def opened(release, kind, name):
    facts = RELEASES[release][kind][name]
    return pickle.loads(facts["pickle"]), facts


@each("estimators")
def test_an_estimator_predicts_and_refits(release, name):
    model, facts = opened(release, "estimators", name)
    y = TARGETS[facts["target"]]
    assert_equal({key: getattr(model, key) for key in facts["fitted"]}, facts["fitted"])
    same = assert_allclose if y.dtype.kind == "f" else assert_equal
    same(model.predict(X), facts["predicted"])
    assert type(model).__name__ in repr(model)
    assert model.get_params()["penalty_factor"] is model.get_params()["bounds"] is None
    refits = [clone(model), pickle.loads(pickle.dumps(model))]
    if "warm_start" in model.get_params():
        refits.append(model.set_params(warm_start=True))
    for refit in refits:
        assert_allclose(refit.fit(X, y).coef_, facts["fitted"]["coef_"], atol=1e-4)


@each("losses")
def test_a_loss_gives_the_same_numbers(release, name):
    loss, facts = opened(release, "losses", name)
    assert_allclose(loss.value(facts["u"], facts["y"]), facts["value"], rtol=1e-12)
    assert_allclose(loss.derivative(facts["u"], facts["y"]), facts["derivative"], rtol=1e-12)
    if name in sagopt.available_losses():
        assert loss == sagopt.get_loss(name)


@each("results")
def test_a_result_keeps_its_fields_and_its_run_can_be_finished(release, name):
    result, facts = opened(release, "results", name)
    assert_equal({key: result[key] for key in facts["fields"]}, facts["fields"])
    assert isinstance(result.status, sagopt.Status)
    assert "State" in repr(result)
    done = sagopt.minimize(X, TARGETS["signs"], state=result.state, tol=1e-12, **facts["options"])
    assert done.success
    assert_allclose(done.x, facts["best"], atol=1e-5)


@each_release
def test_a_path_keeps_its_points_and_each_can_be_continued(release):
    path, facts = opened(release, "others", "path")
    for result, fields in zip(path, facts["fields"], strict=True):
        assert_equal({key: result[key] for key in fields}, fields)
        penalties = {"l2": result.l2, "l1": result.l1}
        done = sagopt.minimize(X, TARGETS["numbers"], "squared", state=result.state, **penalties)
        assert_allclose(done.x, result.x, atol=1e-3)


@each_release
def test_a_theory_problem_keeps_its_constants(release):
    problem, facts = opened(release, "others", "theory")
    assert problem.constants() == pytest.approx(facts["constants"])
    assert problem.objective(X[0]) == pytest.approx(facts["at"])
    assert_allclose(problem.gradients(problem.x_star).mean(axis=0), 0, atol=1e-12)
    assert_allclose(problem.gradient(2, X[0]), problem.gradients(X[0])[2])


@each_release
def test_a_trace_is_the_one_that_its_method_gives(release):
    trace, facts = opened(release, "others", "trace")
    problem = textbook.Problem(X, TARGETS["signs"], lam=0.1)
    assert_equal(trace.objective, facts["objective"])
    assert_allclose(textbook.run(textbook.fg, problem, 3, alpha=0.5).x, trace.x)


@each_release
def test_a_comparison_opens_from_its_pickle_and_from_its_file(release):
    pickled, facts = opened(release, "others", "comparison")
    saved = experiments.Comparison.load(FIXTURES / f"{release}-comparison.json")
    for comparison in (pickled, saved):
        assert_equal({name: c.excess for name, c in comparison.curves.items()}, facts["excess"])
        assert comparison.optimum == facts["optimum"]
        assert all(name in repr(comparison) for name in facts["excess"])
