"""Choose the penalty by cross-validation, along one warm-started path for each fold."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from joblib import effective_n_jobs
from sklearn import config_context, get_config
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.parallel import Parallel, delayed

from sagopt._arrays import Array
from sagopt._input.devices import device_of
from sagopt._input.penalty import check_factors
from sagopt._input.scalars import L1_RATIO_USE, check_flag, check_l1_ratio, check_name
from sagopt._progress import progress_bar
from sagopt.estimators import _convergence, _grids, _routing
from sagopt.estimators._base import LinearModel, OnePenalty
from sagopt.estimators._chunks import gathered_beside, is_dask
from sagopt.estimators._data import Data
from sagopt.estimators._folds import Fold, Judge, Scored, Whole, score_path
from sagopt.estimators._internals import largest_l1, on_threads
from sagopt.losses._registry import resolve


@dataclass(eq=False, repr=False, kw_only=True)
class PenaltySearch(LinearModel):
    """An estimator that tries every pair of the given `l2` and `l1`."""

    l2: Any = "auto"
    l1_ratio: float | None = None
    cv: Any = None
    selection: str = "min"
    scoring: Any = None
    n_jobs: int | None = None

    _fold_type: ClassVar[type[OnePenalty]]

    # Not asked for on its own account: a splitter that needs groups asks through the router.
    __metadata_request__fit: ClassVar[dict[str, Any]] = {"groups": False}

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Score every penalty on every fold, then fit all the rows at the best one.

        Args:
            X: An array, a SciPy sparse matrix, a data frame, or a Dask array or data frame.
            y: The target of each row.
            sample_weight: A weight >= 0 for each row, used in fitting and in scoring.
            offset: A number added to each row's score, or one for each row and output.
            groups: The group of each row, for a `cv` that needs them.
            **params: With metadata routing, whatever else `cv` and `scoring` request.
        """
        if is_dask(X) and self.n_jobs not in (None, 1):
            raise ValueError("n_jobs cannot apply to a Dask X, whose scheduler shares the work.")
        if device := device_of(X):
            raise TypeError(
                f"X is on the device {device}, but {type(self).__name__} would copy its rows for "
                "each fold. Move X to the CPU, or use sagopt.minimize_path on a split of your own."
            )
        scorer, leave_out = self._scorer(), isinstance(self.cv, str)
        self._check_choices(X, scorer)
        given = {"sample_weight": sample_weight, "offset": offset, "groups": groups} | params
        for_splitter, for_scorer = _routing.route(self.cv, scorer, given)
        extra = {"groups": groups} | params
        data, outputs = self._begin(X, y, sample_weight, offset, extra)
        # Splitters and scorers need the targets in memory.
        X, y, *parts = gathered_beside(*data[:4], *data.extra)
        given = dict(zip(given, parts, strict=True))
        data = Data(X, y, parts[0], parts[1], names=data.names)
        self._lay_grids(data, outputs)

        asked, splits = _routing.pick(for_splitter, given), [(None, None)]
        if not leave_out:
            splitter = check_cv(self.cv, y, classifier=is_classifier(self))
            splits = splitter.split(X, y, asked.pop("groups", None), **asked)
        elif asked:
            raise ValueError("cv='alo' leaves out one row at a time, so it cannot honour groups.")
        fixed, by_row = _routing.sort_by_length(_routing.pick(for_scorer, given), len(y))
        messages: list[str] = []
        score = partial(
            self._score_grid,
            data._replace(extra=tuple(by_row.values())),
            Whole(
                self.loss_, getattr(self, "classes_", None), outputs, getattr(self, "_ranks", None)
            ),
            [Fold(number, *split) for number, split in enumerate(splits)],
            Judge(scorer, fixed, list(by_row)),
            messages,
        )
        with progress_bar(check_flag(self.progress, "progress"), 1) as bar:
            self._search(partial(score, bar))
            fits = self.scores_.size * self._problem_count(outputs)
            _convergence.warn(messages, fits, "cross-validation fits", stacklevel=3)
            self._solve(data, outputs, self.l2_, self.l1_, None, progress=False)
            bar.update()
        return self

    def _check_choices(self, X: Any, scorer: Any) -> None:
        check_name(self.selection, "selection", ("min", "1se"))
        if isinstance(self.cv, str):
            check_name(self.cv, "cv", ["alo"], "a number of folds, or a splitter")
            resolve(self._find_loss()).require_smooth_sum("cv='alo'", "Use a number of folds.")
            if is_dask(X):
                raise ValueError(
                    "A fit on Dask data cannot honour cv='alo'. Use a number of folds."
                )
            if self.selection == "1se" and scorer is not None:
                raise ValueError(
                    "selection='1se' with cv='alo' needs a score for each row, which only the "
                    "default scoring by the loss's value gives. Use that, or a number of folds."
                )
        if self.l1_ratio is not None:
            check_l1_ratio(self.l1_ratio)
            if not (self.l2 is None or _grids.is_auto(self.l2)) or not (
                _grids.is_auto(self.l1) or np.any(self.l1)
            ):
                raise ValueError(L1_RATIO_USE)

    def get_metadata_routing(self) -> MetadataRouter:
        """What `fit` asks for itself, for its splitter and for its scorer."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        scorer = self.scoring if callable(self.scoring) else None
        for name, child, method in ("splitter", self.cv, "split"), ("scorer", scorer, "score"):
            mapping = MethodMapping().add(caller="fit", callee=method)
            router.add(method_mapping=mapping, **{name: _routing.stated(child, method)})
        return router

    def _scorer(self) -> Any:
        """None stands for minus the mean loss."""
        if isinstance(self.scoring, list | tuple | set | dict):
            raise TypeError(f"scoring must be one name or one scorer, not {self.scoring!r}.")
        if self.scoring is None and resolve(self._find_loss()).has_value:
            return None
        return check_scoring(self._fold_type(), self.scoring)

    def _lay_grids(self, data: Data, outputs: int) -> None:
        automatic, l2s = _grids.is_auto(self.l2), None
        if self.l1_ratio is not None:  # one line of scores, whose l2 follows l1
            automatic, l2s = False, np.zeros(1)
        elif not automatic and self.l2 is not None:
            l2s = _grids.check_grid(self.l2, "l2")
        weakest = 0.0 if automatic else None if l2s is None else l2s.min()
        # This checks the whole, so that no row is reported by its place in a fold.
        top, weights = largest_l1(self._problems(data, outputs), weakest), self._weights(data)
        if automatic or _grids.is_auto(self.l1):
            factors = self._shape_of_penalty()["penalty_factor"]
            if factors is not None:
                factors = check_factors(factors, data.X.shape[1], data.names)[:, 0]
            spreads = _grids.measure_spreads(data.X, weights, factors, self.standardize)
        if _grids.is_auto(self.l1):
            self.l1s_ = top * _grids.auto_l1(spreads)
        else:
            self.l1s_ = _grids.check_grid(self.l1, "l1")
        if l2s is None:
            l2s = _grids.auto_l2(spreads, self.fit_intercept) if automatic else np.ones(1)
            l2s /= len(data.y) if weights is None else weights.sum()
        self.l2s_ = l2s

    def _search(self, score: Callable[[Array, Array], tuple[Array, Array, Array]]) -> None:
        """Score the grids, and extend an automatic one while the best lies beyond its edge."""
        grids, (scores, weights, errors) = [self.l2s_, self.l1s_], score(self.l2s_, self.l1s_)
        automatic = [_grids.is_auto(self.l2) and self.l1_ratio is None, _grids.is_auto(self.l1)]
        for left in reversed(range(_grids.MOST_EXTENSIONS + 1)):
            means = _grids.mean_scores(scores, weights)
            if (edge := _grids.open_edge(means, grids, automatic)) is None:
                break
            axis, strong = edge
            if not left:
                warnings.warn(
                    f"The best {('l2', 'l1')[axis]} is at the edge of the automatic grid, at "
                    f"{grids[axis][0 if strong else -1]:.3g}, and the score is still improving "
                    "there. Pass the penalties to try, or check the scale of X and y.",
                    stacklevel=3,
                )
                break
            more = _grids.beyond(grids[axis], strong)
            found, _, own = score(grids[0], more) if axis else score(more, grids[1])
            order = -1 if strong else 1
            grids[axis] = np.concatenate([grids[axis], more][::order])
            scores = np.concatenate([scores, found][::order], axis=axis + 1)
            errors = np.concatenate([errors, own][::order], axis=axis)
        (self.l2s_, self.l1s_), self.scores_, self._curve = grids, scores, (means, errors)
        i, j = _grids.best(means, grids)
        if self.selection == "1se":
            i, j = _grids.within_one_error(means, errors, grids)
        if self.l1_ratio is not None:
            i, self.l2s_ = j, self._tied(self.l1s_)
        self.l2_, self.l1_ = float(self.l2s_[i]), float(self.l1s_[j])

    def _tied(self, l1s: Array) -> Array:
        return check_l1_ratio(self.l1_ratio) * l1s

    def _score_grid(
        self,
        data: Data,
        whole: Whole,
        folds: list[Fold],
        judge: Judge,
        messages: list[str],
        bar: Any,
        l2s: Array,
        l1s: Array,
    ) -> tuple[Array, Array, Array]:
        """The score for each fold, l2 and l1, each fold's weight, and the means' standard errors.

        It adds to `messages`.
        """
        shared = {field.name: getattr(self, field.name) for field in fields(self)}
        for name in ("l2", "l1", "l1_ratio", "cv", "selection", "scoring", "n_jobs"):
            del shared[name]
        shared.update(self._shape_of_penalty(), categorical_features=None, offset_column=None)
        shared.update(loss=self._find_loss(), random_state=self._seed(), progress=False)
        paths = [(l2s, l1s[0])] if len(l1s) == 1 else [(l2, l1s) for l2 in l2s]
        if self.l1_ratio is not None:
            paths = [(self._tied(l1s), l1s)]
        tasks, config = [(fold, *path) for fold in folds for path in paths], get_config()
        bar.total += len(folds) * len(l2s) * len(l1s)

        def counted(outcome: Scored) -> Scored:
            bar.update(len(outcome.scores))
            return outcome

        def score(task: Any, n_threads: int | None) -> Scored:
            own: dict[str, Any] = shared | {"n_threads": n_threads}
            fold, l2, l1 = task
            with config_context(**config):
                return counted(score_path(self._fold_type(**own), whole, data, fold, l2, l1, judge))

        # The caller's own functions are not known to be safe in threads.
        is_watched = callable(self.scoring) or self.callback is not None
        if effective_n_jobs(self.n_jobs) > 1 or is_dask(data.X) or is_watched:
            calls = (
                delayed(score_path)(self._fold_type(**shared), whole, data, *task, judge)
                for task in tasks
            )
            parallel = Parallel(self.n_jobs, return_as="generator" if self.progress else "list")
            outcomes = list(map(counted, parallel(calls)))
        else:
            outcomes = on_threads(score, tasks, data.X, whole.loss_, self.n_threads)
        by_fold = [outcomes[k : k + len(paths)] for k in range(0, len(tasks), len(paths))]
        scores = np.reshape([one.scores for one in outcomes], (len(folds), len(l2s), len(l1s)))
        # A fold with no minimiser has no say, unless that is so of them all.
        silent = np.array([not any(one.has_minimizer for one in own) for own in by_fold])
        silent &= not silent.all()
        scores[silent] = np.nan
        heard = [one for k, own in enumerate(by_fold) if not silent[k] for one in own]
        messages += [message for one in heard for message in one.messages]
        weights = np.array([own[0].weight for own in by_fold])
        if outcomes[0].errors:
            return scores, weights, np.reshape([one.errors for one in outcomes], scores.shape[1:])
        rates = np.array([own[0].event_rate for own in by_fold])
        return scores, weights, _grids.fold_errors(scores, weights, rates)
