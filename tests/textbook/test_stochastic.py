import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import eval_laguerre
from textbook_problems import Ridge, classes, parabolas

from sagopt import textbook as tb

CENTRES = np.array([1.0, 2.0, 6.0])
ROWS = np.random.default_rng(0).integers(3, size=62)
STEPS = np.arange(1, len(ROWS) + 1)


def path(method, f, rows=ROWS, **options):
    return tb.run(method, f, rows=rows, every=1, **options).x[1:, 0]


@pytest.mark.parametrize("alpha", [0.2, 0.8])
def test_sg_stalls_at_a_variance_set_by_its_step(alpha):
    x = tb.run(tb.sg, parabolas([-1, 1]), 10_000, every=5, rng=0, alpha=alpha).x
    # 4,000 nearly independent values: the standard error is under 3%.
    assert_allclose(np.mean(x**2), alpha / (2 - alpha), rtol=0.1)


def test_asg_is_the_running_mean_of_sg():
    f = parabolas(CENTRES, lam=0.5)
    assert_allclose(path(tb.asg, f, alpha=0.3), np.cumsum(path(tb.sg, f, alpha=0.3)) / STEPS)


def test_pegasos_with_the_true_curvature_computes_the_sample_mean():
    # The curvature is 1 + lam = 1.25, so c / (lam k) with c = 0.2 is 1 / (1.25 k).
    x = path(tb.pegasos, parabolas(CENTRES, lam=0.25), c=0.2)
    assert_allclose(x, np.cumsum(CENTRES[ROWS]) / STEPS / 1.25)


def test_pegasos_stays_in_a_ball_that_holds_the_solution():
    ridge = Ridge(lam=0.01)
    norms = np.linalg.norm(tb.run(tb.pegasos, ridge.f, 2, every=1, rng=0).x, axis=1)
    assert_allclose(norms.max(), np.sqrt(np.mean(ridge.f.y**2) / 2 / 0.01))
    assert np.linalg.norm(ridge.solution) < norms.max()


def test_rda_is_pegasos_without_the_projection():
    f = tb.Problem(*classes(), lam=0.1)
    f.radius = np.inf
    rda, pegasos = (tb.run(m, f, 3, x0=np.ones(f.p), every=1, rng=0) for m in (tb.rda, tb.pegasos))
    assert_allclose(rda.x, pegasos.x, atol=1e-12)


@pytest.mark.parametrize("lam", [0.2, 3.0])  # the ball stops the first steps, or never matters
def test_esg_restarts_from_the_mean_of_epochs_that_double(lam):
    f = parabolas(CENTRES, lam)
    reported = path(tb.esg, f)
    start = 0.0
    for T in (2, 4, 8, 16, 32):
        points = [start]
        for centre in CENTRES[ROWS[T - 2 : 2 * T - 3]]:
            x = points[-1] - 2 / (lam * T) * ((1 + lam) * points[-1] - centre)
            points.append(np.clip(x, -f.radius, f.radius))
        assert_allclose(reported[T - 2 : 2 * T - 3], start)
        start = np.mean(points)
        assert_allclose(reported[2 * T - 3], start)


def test_nosg_without_noise_has_the_accelerated_rate():
    # One row, so the sampled gradient is g'. Across the row the curvature is only lam.
    f = tb.Problem([[1.0, 0.0]], [0.0], "squared", 1e-3)
    trace = tb.run(tb.nosg, f, 1000, x0=[1, 1])
    k = trace.passes[1:]
    bound = 2 * f.L * 2 / (k * (k + 1))
    assert (trace.objective[1:] <= bound).all()
    assert (tb.run(tb.fg, f, 1000, x0=[1, 1], alpha=1 / f.L).objective[1:] > bound).any()


def test_nosg_is_the_three_sequence_method():
    f = parabolas(CENTRES, lam=0.5)
    L, mu, x, z, expected = 1.5, 0.5, 0.0, 0.0, []
    for k, centre in zip(STEPS, CENTRES[ROWS], strict=True):
        t, gamma = 2 / (k + 1), 4 * L / (k * (k + 1))
        pull = (1 - t) * mu + gamma
        middle = ((1 - t) * (mu + gamma) * x + t * pull * z) / (gamma + (1 - t * t) * mu)
        z = (t * mu * middle + pull * z - t * (L * middle - centre)) / (t * mu + pull)
        x = t * z + (1 - t) * x
        expected.append(x)
    assert_allclose(path(tb.nosg, f), expected)


def test_momentum_weights_past_gradients_geometrically():
    x = np.r_[0, path(tb.momentum, parabolas(CENTRES), alpha=0.1, beta=0.7)]
    gradients = x[:-1] - CENTRES[ROWS]
    assert_allclose(np.diff(x), -0.1 * np.convolve(gradients, 0.7 ** (STEPS - 1))[: len(ROWS)])


def test_gradient_averaging_on_a_parabola_traces_the_laguerre_polynomials():
    # They decay only like k^(-1/4): averaging is sublinear even without noise.
    x = path(tb.gradient_averaging, parabolas([0, 0, 0]), x0=[1], alpha=0.5)
    assert_allclose(x, eval_laguerre(STEPS, 0.5))


def test_kesten_keeps_its_step_far_away_and_shrinks_it_nearby():
    f = parabolas(CENTRES)
    kesten, sg = (path(m, f, x0=[1e4], alpha=0.1) for m in (tb.kesten, tb.sg))
    assert_allclose(kesten, sg)
    kesten, sg = (tb.run(m, f, 1000, rng=0, alpha=0.5).x[-300:] for m in (tb.kesten, tb.sg))
    assert np.mean((kesten - 3) ** 2) < np.mean((sg - 3) ** 2) / 20


def test_the_growing_batch_starts_as_sg_and_ends_as_fg():
    ridge = Ridge()
    trace = tb.run(tb.growing_batch, ridge.f, 8, rng=0, alpha=0.2, growth=2)
    assert_allclose(np.diff(trace.passes)[:7] * 20, [1, 2, 4, 8, 16, 20, 20])
    before, after = trace.x[-2:] - ridge.solution
    assert_allclose(after, before - 0.2 * ridge.hessian @ before)
