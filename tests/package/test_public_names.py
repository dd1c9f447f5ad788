"""Public names are promises, so adding or removing one must be deliberate."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import sagopt

PACKAGE = Path(sagopt.__file__).parent
PUBLIC = {
    "sagopt": """
        ConvergenceWarning Path State Status available_losses check_loss get_loss losses
        minimize minimize_path minimize_sum plot_path register_loss unregister_loss
    """,
    "sagopt.minimize": "minimize",
    "sagopt.losses": """
        Binomial Cox Gamma Hinge Huber Logistic Multinomial NegativeBinomial Ordinal Poisson Probit
        Quantile SmoothedHinge SmoothedQuantile Squared SquaredHinge Tweedie
    """,
    "sagopt.theory": """
        Problem lyapunov_1 lyapunov_2 proposition_1 proposition_2 rates ridge_rates sg_bound
    """,
    "sagopt.textbook": """
        Problem Trace afg afg_line_search asg esg fg gradient_averaging growing_batch iag kesten
        lbfgs momentum nosg pegasos plot_iterates rda run sag_lazy sag_line_search sag_reweighted
        sag_scalar sag_table saga sg steepest svrg
    """,
    "sagopt.experiments": "Comparison Curve compare_tuned compare_untuned plot read_libsvm",
    "sagopt.estimators": """
        SAGClassifier SAGClassifierCV SAGRegressor SAGRegressorCV loss_scorer plot_cv
    """,
}


def test_these_are_all_the_public_modules():
    paths = (path.relative_to(PACKAGE.parent).with_suffix("") for path in PACKAGE.rglob("*.py"))
    modules = (".".join(path.parts).removesuffix(".__init__") for path in paths)
    assert {module for module in modules if "._" not in module} == set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_module_exports_exactly_its_promised_names_and_documents_them(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert [item for item in module.__all__ if not getattr(module, item).__doc__] == []


def test_status_codes_keep_their_numbers():
    names = "CONVERGED MAX_PASSES STOPPED ROWS_ENDED DIVERGED NO_MINIMIZER STALLED"
    assert [(status.value, status.name) for status in sagopt.Status] == [*enumerate(names.split())]


def test_importing_and_fitting_load_no_optional_dependency():
    optional = "numba matplotlib tqdm sklearn dask distributed pandas polars pyarrow joblib"
    script = "import sys, sagopt; sagopt.minimize([[1], [2]], [0, 1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=PACKAGE.parent, text=True)
    assert set(optional.split()) & set(loaded.split()) == set()
    assert "scipy" in loaded.split()
