"""Feature selection: by an F-test, or by Fang's joint ranking. Every function here is given training data only."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.job.schema import Select
from gadray.keys import derive_seed
from gadray.models.protocol import Context, Model, Rows, Samples, Step, fit_steps
from gadray.models.registry import MODELS
from gadray.models.weights import hold_out, k_fold
from gadray.validation.decision import learn_factors, rescale
from gadray.validation.model_spec import ModelSpec
from gadray.validation.trials import as_loss, score_predictions

_SIGNIFICANCE = 0.05
RANKERS = ("lightgbm", "xgboost", "catboost")
HELD_OUT_SHARE = 0.25


class Selection(Step):
    """Keeps the columns that the model's `select` chooses. `columns` are given if that was done beforehand."""

    needs_labels = True

    def __init__(self, spec: ModelSpec, context: Context, columns: Rows | None = None) -> None:
        super().__init__({}, context)
        self._spec, self.columns = spec, columns
        self.curve: dict[int, float] = {}
        """The score of each subset size, if joint selection ran here."""

    def fit(self, samples: Samples) -> None:
        spec, self._width = self._spec, samples.x.shape[1]
        if self.columns is None and spec.select and spec.select.method == "joint":
            adjusted_already = replace(self.context, adjust_for=(), harmonize=None)
            self.columns, self.curve = JointSelection(spec, samples, adjusted_already).run()
        elif self.columns is None:
            self.columns = anova(samples, self.context)
        if spec.kept_columns is not None:
            in_band = np.intersect1d(self.columns, spec.kept_columns)
            self.columns = in_band if len(in_band) else np.array(spec.kept_columns[:1], dtype=np.intp)

    def transform(self, samples: Samples) -> NDArray[Any]:
        return np.ascontiguousarray(samples.x[:, self.columns])

    def explain(self, importance: NDArray[np.float64]) -> NDArray[np.float64]:
        of_all = np.zeros(self._width)
        of_all[self.columns] = importance
        return of_all

    def save(self) -> dict[str, bytes]:
        """Return nothing: a model file's manifest lists the columns."""
        return {}

    def load(self, files: Mapping[str, bytes]) -> None:
        if self.columns is None:
            raise ValueError("it does not list the features that were selected")


def anova(samples: Samples, context: Context) -> Rows:
    """Return the columns whose F-test gives p < 0.05, or the single best column if none does.

    Under the subject split it tests subject means: windows are not independent, and nearly all would pass.
    """
    from sklearn.feature_selection import f_classif, f_regression

    x, labels = samples.x.astype(np.float64), samples.labels
    if context.by_subject:
        # Where a subject's label varies, it has one mean for each of its labels.
        pairs = np.column_stack([samples.subject, labels])
        _, first, subject = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        subject = subject.ravel()
        x = np.stack([x[subject == number].mean(axis=0) for number in range(len(first))])
        labels = labels[first]
    varying = np.flatnonzero(np.ptp(x, axis=0) > 0)
    if len(varying) == 0 or np.ptp(labels) == 0:
        return np.zeros(1, dtype=np.intp)
    x = x[:, varying] - x[:, varying].mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic, p = (f_classif if context.classes else f_regression)(x, labels)
    # Rounding can make the residual of a perfect feature negative, and with it F.
    passed = (p < _SIGNIFICANCE) | (statistic < -1)
    return varying[passed] if passed.any() else varying[[np.argmax(np.nan_to_num(statistic))]]


def rank(samples: Samples, folds: int, context: Context, smallest: bool) -> NDArray[np.intp]:
    """Return the columns in order of held-out mean absolute SHAP value, with a row for each fold and booster."""
    features = samples.x.shape[1]
    rankings = []
    for fold, (fit_rows, held_rows) in enumerate(k_fold(samples, folds, context)):
        fit, held = samples.take(fit_rows), samples.take(held_rows)
        for name in RANKERS:
            seed = derive_seed(context.seed, fold, name)
            weights = _fitted(name, fit, replace(context, seed=seed), smallest).explain(held)
            # Unused features tie at 0. Left in column order, the first band would win every such place.
            shuffled = np.random.default_rng(seed).permutation(features)
            rankings.append(shuffled if weights is None else shuffled[np.argsort(-weights[shuffled], kind="stable")])
    return np.stack(rankings)


def subset(rankings: NDArray[Any], size: int) -> Rows:
    """Return the `size` columns that most often rank in the top `size`. The mean rank breaks ties."""
    places = np.argsort(rankings, axis=1)
    order = np.lexsort((places.sum(axis=0), -(places < size).sum(axis=0)))
    return np.sort(order[:size])


def held_out_predictions(
    samples: Samples, columns: Rows, context: Context, smallest: bool
) -> tuple[Rows, NDArray[np.float64]]:
    """Return a held-out quarter of the rows, the same for any columns, and the ensemble's predictions for it."""
    narrowed = replace(samples, x=samples.x[:, columns])
    fit_rows, held_rows = hold_out(narrowed, HELD_OUT_SHARE, context, at_least=max(context.classes, 2))
    ensemble = _fitted("ensemble", narrowed.take(fit_rows), context, smallest)
    return held_rows, ensemble.predict(narrowed.take(held_rows).unlabelled())


def _fitted(name: str, samples: Samples, context: Context, smallest: bool) -> Model:
    estimator_class: type[Model] = MODELS.load(name)
    model = estimator_class(
        estimator_class.smallest if smallest else {}, replace(context, rounds=None, checkpoint=None, cache={})
    )
    model.fit(samples)
    return model


def subset_sizes(select: Select, features: int) -> list[int]:
    return sorted({min(size, features) for size in select.sizes})


def best_size(objective: str, curve: Mapping[int, float]) -> int:
    """Return the subset size with the best score, and the smallest such size in a tie."""
    return min(curve, key=lambda size: (as_loss(objective, curve[size]), size))


@dataclass(frozen=True)
class JointSelection:
    """Fang's joint selection, in independent parts that a run can spread over its workers."""

    spec: ModelSpec
    samples: Samples
    """Training data only, before any adjustment for covariates or sites."""
    context: Context

    @property
    def _select(self) -> Select:
        assert self.spec.select is not None
        return self.spec.select

    @cached_property
    def _adjusted(self) -> Samples:
        return fit_steps(self.spec.estimator_class.steps_before(self.context), self.samples)

    def rank(self, repeat: int) -> NDArray[Any]:
        """Return one repeat's feature rankings: one for each booster in each fold."""
        context = replace(self.context, seed=derive_seed(self.context.seed, "rank", repeat), cache={})
        return rank(self._adjusted, self._select.folds, context, self.spec.quick)

    def try_size(self, rankings: Sequence[NDArray[Any]], size: int) -> tuple[Rows, float]:
        """Return the feature subset of this size, and the ensemble's held-out score with it."""
        columns = subset(np.concatenate(rankings), size)
        context = replace(self.context, seed=derive_seed(self.context.seed, "curve"), cache={})
        rows, predicted = held_out_predictions(self._adjusted, columns, context, self.spec.quick)
        held_out = self.samples.take(rows)
        if context.classes and context.balanced:
            predicted = rescale(predicted, learn_factors(held_out, predicted, context))
        return columns, score_predictions(self.spec.objective, held_out, predicted, context)

    def run(self) -> tuple[Rows, dict[int, float]]:
        """Run every part in this process. Return the selected columns, and the score of each subset size."""
        rankings = [self.rank(repeat) for repeat in range(self._select.repeats)]
        tried = {size: self.try_size(rankings, size) for size in subset_sizes(self._select, self.samples.x.shape[1])}
        curve = {size: score for size, (_, score) in tried.items()}
        return tried[best_size(self.spec.objective, curve)][0], curve
