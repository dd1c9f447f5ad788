"""The table of coefficients, as text, HTML and a frame."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pytest
from field_data import survey

import sagopt
from sagopt.estimators import SAGRegressor

NAMES = ["age", "<script>alert(1)</script>", "a & b", "two\nlines", "\x1b[31mred", "$x$"]


@pytest.fixture(scope="module")
def model():
    X, y, _ = survey("poisson")
    frame = pd.DataFrame(X, columns=NAMES)
    return SAGRegressor("poisson", l2=0, covariance="model").fit(frame, y)


def test_the_text_has_a_line_for_each_coefficient(model):
    lines = repr(model.summary()).splitlines()
    assert lines[0].split() == ["estimate", "std.", "error", "z", "p", "2.5%", "97.5%"]
    assert lines[4].startswith("two\\nlines") and lines[7].startswith("intercept")
    assert float(lines[1].split()[2]) == pytest.approx(model.standard_errors_[0], rel=1e-3)
    assert "Deviance" in lines[9] and "shrunk" not in lines[-1] and "\x1b" not in "".join(lines)


def test_names_stay_text_in_html(model):
    page = ElementTree.fromstring(model.summary()._repr_html_())
    assert [row[0].text for row in page.iter("tr")][1:4] == NAMES[:3]
    assert not list(page.iter("script"))


def test_it_converts_to_frames_and_survives_a_pickle(model):
    table = pickle.loads(pickle.dumps(model)).sparsify().summary()
    frame = pickle.loads(pickle.dumps(table)).to_frame()
    assert frame.index.tolist() == [*NAMES, "intercept"]
    np.testing.assert_array_equal(frame.estimate, np.append(model.coef_, model.intercept_))
    assert pl.DataFrame(table)["std_error"].to_list() == model.standard_errors_.tolist()


def test_refusals(model):
    with pytest.raises(ValueError, match="level must be"):
        model.summary(95)
    for fitted in (sagopt.minimize(np.eye(2), [0, 1]), SAGRegressor().fit(np.eye(2), [0, 1])):
        with pytest.raises(ValueError, match="Fit with covariance='model'"):
            fitted.summary()
