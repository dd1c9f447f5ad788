"""Losses reach worker processes, whose registries hold only the built-in ones."""

import math
import os
import pickle
import threading

import pytest
from joblib.externals.loky import get_reusable_executor
from known_optima import sample
from loss_formulas import LogCosh
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sagopt
from sagopt.estimators import SAGRegressor, SAGRegressorCV

X, Y = sample("squared")
pytestmark = pytest.mark.usefixtures("restored_registry")


def test_searches_in_worker_processes_take_a_compiled_loss_by_name_or_as_an_object(request):
    request.addfinalizer(lambda: get_reusable_executor(reuse=True).shutdown())

    class Local:  # as in a script or notebook, no worker can import it
        curvature = 1.0

        def derivative(self, u, y):
            return math.tanh(u - y)

    sagopt.register_loss("mine", Local(), jit=True)
    pipeline = make_pipeline(StandardScaler(), SAGRegressor(tol=1e-14))
    scoring = {"r2": "r2", "process": lambda *fold: os.getpid()}

    def search(losses, n_jobs):
        grid = {"sagregressor__loss": losses, "sagregressor__l2": [0.01, 1.0]}
        options = {"cv": 2, "scoring": scoring, "refit": False, "error_score": "raise"}
        return GridSearchCV(pipeline, grid, n_jobs=n_jobs, **options).fit(X, Y).cv_results_

    there = search(["mine", sagopt.get_loss("mine"), "squared"], 2)
    here = search([LogCosh(), LogCosh(), "squared"], None)
    assert os.getpid() not in there["split0_test_process"]
    assert_allclose(there["mean_test_r2"], here["mean_test_r2"], atol=1e-6)

    model = SAGRegressorCV("mine", l2=[0.01, 1.0], cv=2, tol=1e-14)
    expected = clone(model).set_params(loss=LogCosh()).fit(X, Y).scores_
    assert_allclose(model.set_params(n_jobs=2).fit(X, Y).scores_, expected, atol=1e-6)


def test_a_saved_model_keeps_its_own_loss_and_no_other():
    sagopt.register_loss("mine", LogCosh())
    sagopt.register_loss("unrelated", LogCosh())
    model = SAGRegressor("mine", random_state=0).fit(X, Y)
    saved = pickle.dumps(model)
    sagopt.unregister_loss("mine")
    assert b"unrelated" not in saved
    assert_array_equal(clone(pickle.loads(saved)).fit(X, Y).coef_, model.coef_)


def test_a_loss_that_cannot_be_pickled_does_not_stop_other_estimators():
    locked = LogCosh()
    locked.lock = threading.Lock()
    sagopt.register_loss("locked", locked)
    assert pickle.loads(pickle.dumps(SAGRegressor("huber"))).fit(X, Y).loss_.delta == 1
