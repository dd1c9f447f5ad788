"""Factors, offsets and names, against the same fit on columns encoded by pandas."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from field_data import policies
from scipy import sparse
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import cross_val_score

import sagopt
from sagopt.estimators import SAGClassifier, SAGRegressor, SAGRegressorCV

FRAME, CLAIMS = policies()
OPTIONS = {"categorical_features": "from_dtype", "offset_column": "log_years", "tol": 1e-14}
LEVELS = [f"postcode[{code}]" for code in (3000, 1000, 2000, 9000)]
NAMES = ["age", *LEVELS, "fuel[diesel]", "fuel[petrol]", "power"]
TEXT = FRAME.assign(postcode=FRAME.postcode.astype(str))
TABLES = {
    "pandas": FRAME,
    "pandas text": TEXT,
    "Polars": pl.from_pandas(TEXT).cast({"postcode": pl.Categorical}),
    "Polars enum": pl.from_pandas(TEXT).cast({"fuel": pl.Enum(["petrol", "none", "diesel"])}),
    "Arrow": pa.Table.from_pandas(FRAME),
    "Arrow batch": pa.RecordBatch.from_pandas(TEXT),
}


def encoded(frame, names=NAMES):
    dummies = pd.get_dummies(frame, columns=["postcode", "fuel"], prefix_sep="[", dtype=float)
    return dummies.rename(columns=lambda name: name + "]" * ("[" in name))[list(names)]


def poisson(**options):
    return SAGRegressor("poisson", **OPTIONS | options)


@pytest.mark.parametrize("drop_first", [False, True])
@pytest.mark.parametrize("library", TABLES)
def test_a_table_gives_the_fit_of_its_indicators(library, drop_first):
    model = poisson(drop_first=drop_first).fit(TABLES[library], CLAIMS)
    assert set(model.coef_names_) <= set(NAMES) and len(model.coef_) == 8 - 2 * drop_first
    X = encoded(FRAME, model.coef_names_)
    expected = SAGRegressor("poisson", tol=1e-14).fit(X, CLAIMS, offset=FRAME.log_years)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    predicted = pickle.loads(pickle.dumps(model)).sparsify().predict(TABLES[library])
    np.testing.assert_allclose(predicted, expected.predict(X, FRAME.log_years), rtol=1e-5)
    assert model.n_features_in_ == 5


def test_levels_keep_a_declared_order_and_are_otherwise_sorted():
    assert poisson().fit(FRAME, CLAIMS).coef_names_.tolist() == NAMES
    names = poisson().fit(TABLES["Polars enum"], CLAIMS).coef_names_.tolist()
    assert names[1:7] == [*sorted(LEVELS), "fuel[petrol]", "fuel[diesel]"]


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, np.ndarray.tolist])
def test_arrays_have_factors_by_position(form):
    X = form(FRAME.assign(fuel=FRAME.fuel == "petrol").to_numpy(float))
    model = poisson(categorical_features=[1, -2], offset_column=2).fit(X, CLAIMS)
    expected = poisson().fit(FRAME, CLAIMS).predict(FRAME)
    np.testing.assert_allclose(model.predict(X), expected, rtol=1e-5)


def test_levels_are_matched_by_value_and_an_unseen_one_is_named_or_ignored():
    model = poisson().fit(FRAME, CLAIMS)
    new = FRAME.head(9).assign(postcode=FRAME.postcode.head(9).astype(int))
    expected = model.predict(FRAME)[:9]
    for table in (new, new.astype({"postcode": "category"}), pl.from_pandas(new)):
        np.testing.assert_allclose(model.predict(table), expected)
    old, new.loc[4, "postcode"] = new.postcode[4], 4711
    with pytest.raises(ValueError, match="'postcode' has the level 4711 at row 4"):
        model.predict(new)
    effect = model.coef_[NAMES.index(f"postcode[{old}]")]
    ignored = model.set_params(handle_unknown="ignore").predict(new)
    assert ignored[4] == pytest.approx(expected[4] / np.exp(effect))


@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, np.array])
def test_a_missing_value_is_a_level(form):
    frame = pd.DataFrame({"a": pd.Categorical(["u", None, "v", None]), "b": [1.5, np.nan, 1.5, 2]})
    y = [1.0, 2, 3, 5]
    model = SAGRegressor(l2=1e-9, categorical_features=[0, 1]).fit(form(frame), y)
    levels = [name[name.index("[") :] for name in model.coef_names_]
    assert levels == ["[u]", "[v]", "[<missing>]", "[1.5]", "[2.0]", "[<missing>]"]
    np.testing.assert_allclose(model.predict(form(frame)), y, atol=1e-3)


def test_many_levels_are_never_dense():
    frame = pd.DataFrame({"id": np.arange(200_000) // 2})  # 160 GB as an array
    model = SAGClassifier(categorical_features=["id"]).fit(frame, frame.id % 2)
    assert model.coef_.shape == (1, 100_000) and model.score(frame, frame.id % 2) == 1


def test_an_unordered_categorical_read_as_numbers_warns_and_text_gets_a_hint():
    with pytest.warns(UserWarning, match=r"\['postcode'\].*categorical_features") as caught:
        SAGRegressor().fit(FRAME[["age", "postcode"]], CLAIMS)
    assert caught[0].filename == __file__
    SAGRegressor().fit(pd.DataFrame({"grade": FRAME.postcode.cat.as_ordered()}), CLAIMS)
    with pytest.raises(TypeError, match=r"'fuel'.*categorical_features"):
        SAGRegressor().fit(FRAME, CLAIMS)


def test_scorers_and_searches_see_the_offset_column():
    train, test, scoring = np.arange(400), np.arange(400, 600), "neg_mean_poisson_deviance"
    X, offset = encoded(FRAME).to_numpy(), FRAME.log_years.to_numpy()
    model = SAGRegressor("poisson", l2=0.1, tol=1e-14).fit(
        X[train], CLAIMS[train], offset=offset[train]
    )
    expected = -mean_poisson_deviance(CLAIMS[test], model.predict(X[test], offset[test]))
    outer = cross_val_score(poisson(l2=0.1), FRAME, CLAIMS, cv=[(train, test)], scoring=scoring)
    search = SAGRegressorCV("poisson", l2=0.1, cv=[(train, test)], scoring=scoring, **OPTIONS)
    assert [outer[0], search.fit(FRAME, CLAIMS).scores_.item()] == pytest.approx([expected] * 2)


def test_options_go_by_name_and_a_factor_stands_for_its_levels():
    factors = {"postcode[1000]": 0.0, "postcode": 3.0}
    named = poisson(l2=1, penalty_factor=factors, bounds={"fuel": (0, None), "age": (-1, -0.02)})
    lower, upper = [-1, *[None] * 4, 0, 0, None], [-0.02, *[None] * 7]
    plain = poisson(l2=1, penalty_factor=[1, 3, 0, 3, 3, 1, 1, 1], bounds=(lower, upper))
    np.testing.assert_array_equal(named.fit(FRAME, CLAIMS).coef_, plain.fit(FRAME, CLAIMS).coef_)
    by_input = poisson(l2=1, penalty_factor=[0, 3, 1, 1, 1]).fit(FRAME, CLAIMS)
    by_name = poisson(l2=1, penalty_factor=pd.Series({"postcode": 3, "age": 0})).fit(FRAME, CLAIMS)
    np.testing.assert_array_equal(by_input.coef_, by_name.coef_)


def test_minimize_takes_names_and_gives_them_back():
    X, ends = encoded(FRAME), ({"age": 0.0}, pd.Series({"power": -0.01}))
    result = sagopt.minimize(X, CLAIMS, "poisson", bounds=ends, fit_intercept=True)
    assert result.names == NAMES and result.x[[0, -1]].tolist() == [0, -0.01]
    assert sagopt.minimize(X.to_numpy(), CLAIMS, "poisson").names is None


def test_a_search_keeps_or_drops_whole_factors():
    frame = FRAME.assign(noise=pd.Categorical(np.arange(600) % 7))
    options = {"l2": 0, "l1": "auto", "selection": "1se", "standardize": True, "tol": 1e-8}
    search = SAGRegressorCV("poisson", column_groups="factors", **OPTIONS | options).fit(
        frame, CLAIMS
    )
    assert search.coef_[1:5].all() and not search.coef_[8:].any()


def test_a_warning_names_the_level():
    with pytest.warns(sagopt.ConvergenceWarning, match=r"postcode\[9000\]"):
        poisson(l2=0, drop_first=True, tol=1e-8).fit(FRAME, CLAIMS * (FRAME.postcode != 9000))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"categorical_features": ["fule"]}, "'fule', which is not a column.*Did you mean 'fuel'"),
        ({"categorical_features": "fuel"}, "must be None, 'from_dtype', or a list"),
        ({"categorical_features": [7]}, "position 7, but X has 5 columns"),
        ({"offset_column": "fuel"}, "also among the categorical_features"),
        ({"offset_column": "years"}, "offset_column names 'years'"),
        ({"handle_unknown": "zero"}, "Unknown handle_unknown"),
        ({"penalty_factor": {"aeg": 0}}, "penalty_factor names 'aeg'"),
        ({"penalty_factor": {"age": -1}}, r"penalty_factor\['age'\] is -1"),
        ({"penalty_factor": [1, 1]}, "each of the 8 columns"),
        ({"bounds": {"age": 0}}, r"bounds\['age'\] must be a pair"),
        ({"bounds": {"age": (1, 0)}}, r"crossed at column 0 \('age'\)"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        poisson(**options).fit(FRAME, CLAIMS)


def test_other_refusals():
    with pytest.raises(ValueError, match="do not pass offset as well"):
        poisson().fit(FRAME, CLAIMS, offset=FRAME.log_years)
    with pytest.raises(ValueError, match=r"NaN.*row 0.*'power'"):
        poisson().fit(FRAME.assign(power=np.nan), CLAIMS)
    with pytest.raises(ValueError, match="categorical_features needs X in host memory"):
        poisson().fit(dd.from_pandas(FRAME, 2), CLAIMS)
    with pytest.raises(ValueError, match="have no names"):
        SAGRegressor(penalty_factor={"age": 0}).fit(np.eye(3), [1, 2, 3])
    with pytest.raises(ValueError, match="needs categorical_features"):
        SAGRegressor(column_groups="factors").fit(np.eye(3), [1, 2, 3])
