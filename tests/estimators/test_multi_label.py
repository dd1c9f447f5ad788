"""A multi-label y is a binary problem for each label."""

import numpy as np
import pytest
from field_data import survey
from scipy import sparse
from sklearn.multiclass import OneVsRestClassifier

from sagopt.estimators import SAGClassifier, SAGClassifierCV

X, _, ROWS = survey()
X = X / X.std(axis=0)
Y = (X[:, [0, 1, 3]] + np.random.default_rng(5).logistic(size=(200, 3)) > [4, 3, 1]).astype(np.int8)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, np.ndarray.tolist])
@pytest.mark.parametrize("labels", [2, 3])
def test_it_is_one_against_the_rest(form, labels):
    y = Y[:, :labels]
    model = SAGClassifier(tol=1e-14).fit(X, form(y))
    theirs = OneVsRestClassifier(SAGClassifier(tol=1e-14)).fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    np.testing.assert_array_equal(model.predict(X), theirs.predict(X))
    assert model.score(X, form(y)) == theirs.score(X, y)


@pytest.mark.parametrize("cv", ["alo", [(np.arange(150), np.arange(150, 200))]])
def test_a_search_adds_up_the_labels_losses(cv):
    def scores(y):
        return SAGClassifierCV("squared", l2=[1, 0.01], cv=cv).fit(X, y, **ROWS).scores_

    np.testing.assert_allclose(scores(Y), sum(map(scores, Y.T)), rtol=1e-6)


def test_refusals():
    with pytest.raises(ValueError, match="MultiOutputClassifier"):
        SAGClassifier().fit(X, Y * [1, 2, 1])
    with pytest.raises(ValueError, match="Column 1 of the multi-label y is the same"):
        SAGClassifier().fit(X, Y * [1, 0, 1])
    with pytest.raises(ValueError, match="class_weight cannot apply"):
        SAGClassifier(class_weight="balanced").fit(X, Y)
