"""Draw suboptimality against time. Each point is one whole call, at one tolerance."""

import timing  # isort: skip

from functools import partial

import matplotlib.pyplot as plt
import numpy as np


def trace(fit, reaching_tol, suboptimality):
    """(seconds, suboptimality) at tolerances on the way to the one that reaches the goal."""
    points = []
    for tol in reaching_tol * np.geomspace(1e4, 0.1, 6):
        seconds = timing.best_times({0: partial(fit, tol)}, rounds=3, budget=0.5)[0]
        points.append((seconds, max(suboptimality(*fit(tol)), 1e-12)))
    return points


def draw(curves, goal, file):
    """`curves` maps problems to solvers to points."""
    figure, grid = plt.subplots(
        2, (len(curves) + 1) // 2, figsize=(11, 7), sharey=True, layout="constrained", squeeze=False
    )
    colors = {"sagopt": "black"}
    for axes, (problem, solvers) in zip(grid.flat, curves.items(), strict=False):
        for name, points in solvers.items():
            color = colors.setdefault(name, f"C{len(colors) - 1}")
            axes.semilogy(*zip(*points, strict=True), "o-", color=color, label=name, markersize=4)
        axes.axhline(goal, color="gray", linestyle=":")
        axes.set(title=problem, xlabel="seconds", xlim=(0, None), ylim=(5e-13, 1))
        axes.legend(fontsize="small")
    for axes in grid[:, 0]:
        axes.set_ylabel("suboptimality")
    figure.savefig(file, dpi=90)
