"""Find where a loss that learns theta disagrees with itself, or is not jointly convex."""

import numpy as np

from sagopt._arrays import EPS, Array
from sagopt.losses._contract import Loss
from sagopt.losses._examine import Fault, Finding, likely_slip
from sagopt.losses._places import place
from sagopt.losses._theta import call


class ThetaExamination:
    """A loss at one theta, on some rows. A `move` is a change in u and then in each of theta."""

    def __init__(self, loss: Loss, u: Array, y: Array, theta: Array) -> None:
        self.loss, self.u, self.y, self.theta = loss, u, y, theta
        self.axes = np.eye(1 + len(theta))
        self.steps = np.zeros(len(self.axes))  # at which a difference along each axis is good

    def fault(self) -> Finding | None:
        found = map(self._wrong_derivative, range(len(self.axes)))
        return next(filter(None, found), None) or self._not_convex()

    def _at(self, method: str, move: Array) -> Array:
        return call(self.loss, method, self.u + move[0], self.y, self.theta + move[1:])

    def _gradients(self, move: Array) -> Array:
        return np.column_stack(
            [self._at(name, move) for name in ("derivative", "theta_derivative")]
        )

    def _report(self, fault: Fault, row: int, complaint: str) -> Finding:
        theta = ", ".join(f"{one:g}" for one in self.theta[:6]) + ", ..." * (len(self.theta) > 6)
        where = f"{place(self.u[row], self.y[row])}, theta = ({theta})"
        return Finding(fault, f"{self.loss.name} fails at {where}: {complaint}.")

    def _wrong_derivative(self, k: int) -> Finding | None:
        """It is wrong if differences of two lengths agree, and none agrees with it."""
        size = abs(self.theta[k - 1]) if k else float(np.abs(self.u).mean())
        steps = np.geomspace(1e-2 * max(size, 1), 1e-7 * np.clip(size, 1e-9, 1), 12)
        ends = np.array([[self._at("value", s * t * self.axes[k]) for t in steps] for s in (1, -1)])
        slopes = (ends[0] - ends[1]) / (2 * steps[:, None])
        noise = 10 * EPS * np.abs(ends).sum(axis=0) / steps[:, None]
        stated = self._gradients(0 * self.axes[k])[:, k]
        known = np.abs(stated[np.isfinite(stated)])
        sizes = np.abs(slopes) + 1e-3 * (known.mean() if known.size else 0.0)
        errors = np.nan_to_num(np.abs(slopes - stated) / (sizes + 1e-300), nan=np.inf)
        self.steps[k] = steps[np.minimum(errors, 1).mean(axis=1).argmin()]
        settled = np.abs(np.diff(slopes, axis=0)) + noise[1:] < 1e-5 * sizes[1:]
        if not (wrong := settled.any(axis=0) & (errors > 1e-4).all(axis=0)).any():
            return None
        row = int(wrong.argmax())
        said, slope = stated[row], slopes[1 + settled[:, row].argmax(), row]
        name = f"column {k - 1} of theta_derivative" if k else "derivative"
        complaint = f"{name} gives {said:.6g}, but the slope of value is {slope:.6g}"
        return self._report(Fault.WRONG, row, f"{complaint}. {likely_slip(said, slope, 'value')}")

    def _not_convex(self) -> Finding | None:
        """Rows whose Hessian seems to have a negative eigenvalue are then tried along it."""
        moves = self.axes * self.steps
        H = np.array([self._gradients(move) - self._gradients(-move) for move in moves])
        H = np.nan_to_num(H.swapaxes(0, 1) / (2 * self.steps[:, None]), posinf=0, neginf=0)
        diagonals = np.abs(np.einsum("ikk->ik", H))
        scales = (diagonals + diagonals.mean(axis=0) + 1e-100) ** -0.5
        values, vectors = np.linalg.eigh(H * scales[:, None] * scales[:, :, None])
        for row in np.argsort(values[:, 0])[:4]:
            direction = vectors[row, :, 0] * scales[row]
            direction /= np.abs(direction / self.steps).max()
            for length in 10.0 ** np.arange(6 * (values[row, 0] < -1e-6)):
                line = np.array(
                    [self._at("value", s * length * direction)[row] for s in (-1, 0, 1)]
                )
                if line[0] + line[2] - 2 * line[1] < -1e-8 * (np.abs(line).sum() + self._typical()):
                    complaint = "the loss is not convex in u and theta together. Other parameters "
                    complaint += "may make it so, such as 1 / scale, with u in units of the scale"
                    return self._report(Fault.NOT_CONVEX, row, complaint)
        return None

    def _typical(self) -> float:
        return float(np.median(np.nan_to_num(np.abs(self._at("value", 0 * self.steps)))))
