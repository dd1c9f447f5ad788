import math

import numpy as np
import pytest
from scipy import sparse

from sagopt.theory import rates, ridge_rates


def test_the_papers_example_gives_its_four_printed_rates():
    table = rates(n=100_000, L=100, mu=0.01)
    printed = {"FG": 0.9996, "AFG": 0.9900, "lower bound": 0.9608, "SAG, Proposition 2": 0.8825}
    assert {name: round(table[name], 4) for name in printed} == printed
    assert math.log(table["SAG, Proposition 1"]) == pytest.approx(-1e-4 / 8, rel=1e-8)


def test_a_proposition_that_does_not_apply_has_no_rate():
    assert "SAG, Proposition 2" in rates(n=80, L=10, mu=1)
    assert "SAG, Proposition 2" not in rates(n=79, L=10, mu=1)
    assert "SAG, Proposition 1" not in rates(n=1, L=10, mu=1)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize(("n", "p", "rank"), [(200, 3, 3), (4, 9, 4), (5, 5, 5), (8, 6, 2)])
def test_ridge_rates_follow_from_the_primal_and_dual_hessians(layout, n, p, rank):
    rng = np.random.default_rng(0)
    A, l2 = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, p)), 5.0
    hessians = {"primal": l2 * np.eye(p) + A.T @ A / n, "dual": n * np.eye(n) + A @ A.T / l2}
    expected = {}
    for side, H in hessians.items():
        mu, L = np.linalg.eigvalsh(H)[[0, -1]]
        for name, step in [("1/L", 1 / L), ("2/(L+mu)", 2 / (L + mu))]:
            expected[f"{side} FG, step {name}"] = np.linalg.norm(np.eye(len(H)) - step * H, 2) ** 2
        expected[f"{side} AFG"] = 1 - np.linalg.cond(H) ** -0.5
        # The mean of one coordinate step is a gradient step of this length.
        mean_step = np.eye(len(H)) - H / (len(H) * H.diagonal().max())
        expected[f"{side} coordinate descent"] = np.linalg.norm(mean_step, 2) ** len(H)
    mu = np.linalg.eigvalsh(hessians["primal"])[0]
    L = max(np.linalg.norm(l2 * np.eye(p) + np.outer(a, a), 2) for a in A)
    expected["SAG, Proposition 1"] = (1 - mu / (8 * n * L)) ** n
    if n == 200:
        expected["SAG, Proposition 2"] = (1 - 1 / (8 * n)) ** n
    assert ridge_rates(layout(A), l2=l2) == pytest.approx(expected, rel=1e-10)


def test_with_one_column_the_primal_methods_finish_in_one_pass():
    table = ridge_rates(np.random.default_rng(0).normal(size=(7, 1)))
    assert all(0 <= rate < 1e-14 for name, rate in table.items() if name.startswith("primal"))


def test_the_default_penalty_is_one_over_n():
    A = np.random.default_rng(0).normal(size=(8, 3))
    assert ridge_rates(A) == ridge_rates(A, l2=1 / 8)


def test_rates_refuse_what_they_cannot_describe():
    with pytest.raises(ValueError, match="mu cannot exceed L"):
        rates(n=10, L=1, mu=2)
    with pytest.raises(ValueError, match="l2 must be a finite number > 0"):
        ridge_rates(np.eye(2), l2=0)
    with pytest.raises(ValueError, match="up to 5000 rows or columns"):
        ridge_rates(sparse.identity(5001))
