"""Which kind of datafit a loss gets."""

from sagopt._arrays import Array
from sagopt._datafit.base import Datafit
from sagopt._datafit.cox import CoxFit
from sagopt._datafit.kinked import KinkedFit
from sagopt._datafit.ordinal import OrdinalFit
from sagopt._datafit.profiled import ProfiledFit
from sagopt._datafit.separable import separable
from sagopt._threads.pool import Pool
from sagopt.losses._contract import Loss


def datafit_for(
    loss: Loss, K: int, y: Array, weights: Array | None, offsets: Array | None, pool: Pool
) -> Datafit:
    """The weights are the caller's."""
    total = len(y) if weights is None else float(weights.sum())
    weights = None if weights is None else weights / total * len(y)
    if loss.cox:
        return CoxFit(loss, y, weights, offsets, pool, total)
    if loss.learns_theta:
        return (ProfiledFit if loss.needs_audit else OrdinalFit)(loss, y, weights, offsets, pool)
    return (KinkedFit if loss.has_kink else separable)(loss, K, y, weights, offsets, pool)
