"""Feature selection. Every function here is given training data only."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.keys import derive_seed
from gadray.models.internal_splits import hold_out, k_fold
from gadray.models.protocol import Context, Model, Rows, Samples
from gadray.models.registry import MODELS

_SIGNIFICANCE = 0.05
_RANKERS = ("lightgbm", "xgboost", "catboost")
_HELD_OUT_SHARE = 0.25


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
        for name in _RANKERS:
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
    fit_rows, held_rows = hold_out(narrowed, _HELD_OUT_SHARE, context, at_least=max(context.classes, 2))
    ensemble = _fitted("ensemble", narrowed.take(fit_rows), context, smallest)
    return held_rows, ensemble.predict(narrowed.take(held_rows).unlabelled())


def _fitted(name: str, samples: Samples, context: Context, smallest: bool) -> Model:
    estimator_class: type[Model] = MODELS.load(name)
    model = estimator_class(
        estimator_class.smallest if smallest else {}, replace(context, rounds=None, checkpoint=None, cache={})
    )
    model.fit(samples)
    return model
