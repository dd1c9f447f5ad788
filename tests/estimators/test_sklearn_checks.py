"""scikit-learn's own estimator checks, with none expected to fail."""

import pytest
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from sagopt.estimators import SAGClassifier, SAGClassifierCV, SAGRegressor, SAGRegressorCV

# Weights are compared with repeated rows to 1e-7 in the predictions, which is 1e-14 in the gap.
TIGHT = 1e-20
SEARCH = {"l2": [0.1, 0.01], "cv": 2, "tol": TIGHT}
ESTIMATORS = [
    SAGClassifier(tol=TIGHT),
    SAGClassifier("squared_hinge", tol=TIGHT),
    SAGRegressor(tol=TIGHT),
    SAGRegressor("poisson", tol=TIGHT),
    SAGClassifierCV(**SEARCH),
    SAGRegressorCV(**SEARCH),
]


@parametrize_with_checks(ESTIMATORS)
def test_estimator_passes_the_check(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_column_names_are_recorded_and_enforced(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)
