"""scikit-learn's own estimator checks, with none expected to fail."""

import pytest
from sklearn.base import clone
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from sagopt.estimators import SAGClassifier, SAGClassifierCV, SAGRegressor, SAGRegressorCV

ESTIMATORS = [
    SAGClassifier(),
    SAGClassifier("squared_hinge"),
    SAGRegressor(),
    SAGRegressor("poisson"),
    SAGClassifierCV(l2=[0.1, 0.01], cv=2),
    SAGRegressorCV(l2=[0.1, 0.01], cv=2),
]


@parametrize_with_checks(ESTIMATORS)
def test_estimator_passes_the_check(estimator, check):
    if "sample_weight_equivalence" in check.func.__name__:
        # These compare predictions to 1e-7, and the gap goes as the square of that error.
        estimator = clone(estimator).set_params(tol=1e-20)
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_column_names_are_recorded_and_enforced(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)
