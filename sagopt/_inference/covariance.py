"""The covariance of the estimates, from the true Hessian. docs/inference.md has the formulas."""

import math
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._certify.face import Face, has_room_for_face
from sagopt._datafit.coupled import CoupledFit
from sagopt._datafit.profiled import ProfiledFit
from sagopt._inference import coupled, sandwich
from sagopt._input.numbers import one_per_row
from sagopt._input.options import Options
from sagopt._linalg.dense import product, row_products
from sagopt._memory import TooLargeError, require_memory
from sagopt._problem.local import LocalPoint
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk, Means, Point
from sagopt._result import Result, Status
from sagopt.losses._python import link

ALIASED = 1e-7  # a coefficient is, if it takes this part in a direction that the data cannot see


def check_covariance(problem: Problem, options: Options) -> None:
    """Refuse before the fit whatever can be."""
    if not options.covariance:
        return
    risk, p = problem.risk, problem.layout.x_shape[0]
    if not risk.traits.smooth:
        raise ValueError(
            "covariance cannot be used with a loss that has a kink, which leaves no Hessian. Use "
            "the bootstrap, or covariance='robust' with a rounded loss such as smoothed_quantile."
        )
    if problem.penalty.l1:
        raise ValueError(
            "covariance cannot be used with l1 > 0. An L1 penalty chooses the columns, so its "
            "estimates are biased and far from normal, and standard errors would mislead."
        )
    if not has_room_for_face(p, risk.K):
        raise TooLargeError(
            f"The covariance of {p * risk.K} coefficients is too large to form. Use fewer columns."
        )
    size, remedy = 8 * options.fits * (p * risk.K) ** 2, "Pass fewer penalties at a time."
    require_memory(size, f"A covariance for each of {options.fits} penalties", remedy)
    if options.clusters is not None:
        if risk.place:
            raise ValueError(f"A fit on {risk.place} cannot honour clusters. Bring X into memory.")
        if not one_per_row(options.clusters, "clusters", risk.n).any():
            raise ValueError("clusters has a single label, but a covariance needs many clusters.")


def add_covariance(result: Result, problem: Problem, point: Point, options: Options) -> None:
    """With `standard_errors`, and the `_statistics` that `summary` shows."""
    risk, layout = problem.risk, problem.layout
    assert isinstance(risk, LinearRisk)
    size = risk.p + (risk.columns.fit_intercept and not layout.hides_intercept)
    count = size * risk.K + (0 if point.theta is None else len(point.theta))
    notes = [] if result.success else [result.message]
    statistics: dict[str, Any] = {"loss": risk.loss.name, "notes": notes}
    covariance = np.full((count, count), math.nan)
    if result.status not in (Status.DIVERGED, Status.NO_MINIMIZER):
        face = _whole_face(problem, point.in_float64().from_rows())
        R = face.factor.inverse_root()
        df = R.shape[1] - float(face.ridges @ (R * R).sum(axis=1))
        df += count - (risk.p + risk.columns.fit_intercept) * risk.K
        statistics |= _goodness_of_fit(face, df)
        roots, middle, aliased = (_of_rows if risk.traits.separable else _of_coupled)(
            face, R, options
        )
        if middle is not None:
            covariance = product(product(roots, middle), roots.T)
            covariance = (covariance + covariance.T) / 2
            covariance /= layout.total_weight if options.clusters is None else 1
        elif roots.size:
            covariance = row_products(roots) * statistics.get("dispersion", 1) / layout.total_weight
        covariance[aliased.ravel()] = covariance[:, aliased.ravel()] = math.nan
        notes += _notes(face, options, df)
        if (columns := np.flatnonzero(aliased[: risk.p].any(axis=1))).size:
            also = ", and the intercept" * bool(aliased[risk.p : size].any())
            notes.append(f"Aliased, so with no standard error: {layout.name(columns)}{also}.")
            result.message += " " + notes[-1]
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0)).reshape(-1, *layout.x_shape[1:])
    result.update(covariance=covariance, standard_errors=errors, _statistics=statistics)


def _of_rows(face: Face, R: Array, options: Options) -> tuple[Array, Array | None, Array]:
    """A root of the inverse Hessian for the caller, any sandwich's middle, and what is aliased."""
    roots, is_robust = _for_the_caller(face, R), options.covariance == "robust"
    middle = _sandwich(face, R, options.clusters) if is_robust else None
    return roots.reshape(len(roots) * face.risk.K, -1), middle, _aliased(face)


def _of_coupled(face: Face, R: Array, options: Options) -> tuple[Array, Array | None, Array]:
    """`_of_rows` for a loss that joins the rows. Theta comes last."""
    point, p = face.point, face.risk.p
    assert isinstance(point, LocalPoint)
    R, moves = coupled.with_theta(point, face.by_class(R)[0])
    is_robust = options.covariance == "robust"
    middle = coupled.sandwich(point, R, moves, options.clusters) if is_robust else None
    R[-1] -= face.center[:, 0] @ R
    fit, aliased = point.risk.datafit, _aliased(face)
    follows = fit.theta_per_shift[:, None] if isinstance(fit, ProfiledFit) else np.zeros((0, 1))
    size = p if face.problem.layout.hides_intercept else len(aliased)
    roots = np.vstack([R[:size], moves - follows * R[-1]])
    return roots, middle, np.vstack([aliased[:size], (np.abs(follows) > 1e-9) & aliased[-1]])


def _whole_face(problem: Problem, point: Point) -> Face:
    free = problem.penalty.free_set(point.x)
    if (held := np.flatnonzero(~free.all(axis=1))).size:
        raise ValueError(
            f"covariance cannot be used with active bounds, and the fit is on one in "
            f"{problem.layout.name(held)}. An estimate on a bound is not normal, so standard "
            "errors would mislead. Drop that bound, or that column."
        )
    return Face(problem, point, free, np.zeros(free.shape))


def _for_the_caller(face: Face, N: Array) -> Array:
    """Directions in the face's coordinates as changes in x and any intercept, with a last axis."""
    parts = face.by_class(N)
    parts[:, -1] -= np.einsum("j,kjr->kr", face.center[:, 0], parts)
    if len(parts) > 1:  # only differences between classes are identified
        parts -= parts.mean(axis=0)
    return parts.transpose(1, 0, 2)[: face.risk.p + face.risk.columns.fit_intercept]


def _aliased(face: Face) -> Array:
    """The coefficients that change along the null space. No data can estimate them."""
    columns, p = face.risk.columns, face.risk.p
    moves = np.abs(_for_the_caller(face, face.factor.null))
    parts = moves[:p] * np.sqrt(columns.variances)[:, None]
    least = ALIASED * parts.max(axis=(0, 1), initial=0)
    rounding = 1e-12 * np.einsum("j,jkr->kr", np.abs(columns.center[:, 0]), moves[:p])
    return np.vstack([parts > least, moves[p:] > least + rounding]).sum(axis=2) > 0


def _sandwich(face: Face, R: Array, clusters: Array | None) -> Array:
    """R^T M R, for the `matrix` M of sandwich.py."""
    risk, point, ill = face.risk, face.point, face.factor.ill
    directions = np.array([face.direction(values) for values in ill.T])
    if clusters is None:
        found = risk.reduce(sandwich.of_rows, point, directions=directions)
    else:
        found = risk.reduce(sandwich.of_clusters, point, directions=directions, clusters=clusters)
    roots, first = face.by_class(R).reshape(len(found["matrix"]), -1), R.shape[1] - ill.shape[1]
    middle = product(roots.T, product(found["matrix"], roots))
    middle[first:] = found["products"] @ roots
    middle[:, first:] = middle[first:].T.copy()
    middle[first:, first:] = found["corner"]
    return middle


def _goodness_of_fit(face: Face, df: float) -> dict[str, float]:
    """Those of the dispersion, the deviance and the AIC that the loss defines."""
    risk, point, S = face.risk, face.point, face.problem.layout.total_weight
    loss, found = risk.loss, {}
    if isinstance(point, LocalPoint) and isinstance(fit := point.risk.datafit, CoupledFit):
        mean = fit.mean_log_likelihood(point.u)
        return {} if mean is None else {"aic": 2 * df - 2 * S * mean}
    if loss.variance_function is not None:
        pearson = S * risk.reduce(_pearson, point)["mean"]
        found["dispersion"] = float(pearson / (S - df)) if df < S else math.nan
    if risk.infimum is not None and (found or loss.log_likelihood is not None):
        found["deviance"] = 2 * S * max(point.value - risk.infimum, 0.0)
    if loss.log_likelihood is not None:
        dispersion = 2 * point.value if loss.least_squares else found.get("dispersion", 1.0)
        mean = risk.reduce(_log_likelihood, point, dispersion=dispersion)["mean"]
        found["aic"] = float(2 * df - 2 * S * mean)
    return found


def _scores(point: LocalPoint) -> tuple[Array, list[Array]]:
    """The predictions with their offsets, and the columns of targets, as a loss takes them."""
    fit = point.risk.datafit
    u = point.u[:, 0] if fit.K == 1 else point.u
    y = [fit.y.copy()] if fit.loss.columns == 1 else list(fit.y.T.copy())
    return u + (0.0 if fit.offsets is None else fit.offsets), y


def _mean(point: LocalPoint, values: Array) -> Means:
    weights = point.risk.datafit.weights
    return {"mean": np.mean(values if weights is None else np.where(weights, weights * values, 0))}


def _pearson(point: LocalPoint) -> Means:
    loss, (u, y) = point.risk.loss, _scores(point)
    mean = u if (predict := link(loss.source, "prediction")) is None else predict(u)
    return _mean(point, (y[0] - mean) ** 2 / loss.variance_function(mean))


def _log_likelihood(point: LocalPoint, dispersion: float) -> Means:
    u, y = _scores(point)
    return _mean(point, point.risk.loss.log_likelihood(u, *y, dispersion))


def _notes(face: Face, options: Options, df: float) -> list[str]:
    S, notes = face.problem.layout.total_weight, []
    if options.clusters is not None:
        notes.append(f"Standard errors are robust, in {options.clusters.max() + 1} clusters.")
    elif options.covariance == "robust":
        notes.append("Standard errors are robust (HC0).")
    if face.ridges.any():
        notes.append(
            f"The estimates are shrunk by the penalty l2 = {face.problem.penalty.l2:.3g}, so they "
            f"are biased, and the tests are only approximate. They use {df:.4g} degrees of freedom."
        )
    if options.clusters is None and not df < S:
        notes.append(f"Weights count as repeated rows, and they sum to only {S:.3g}.")
    return notes
