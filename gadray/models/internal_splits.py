"""Splits of the training data inside one fit: for early stopping, bagging and calibration."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.models.protocol import Context, Rows, Samples
from gadray.models.weights import unit_index
from gadray.stratification import stratified_folds, stratified_sample, subject_strata


def k_fold(samples: Samples, folds: int, context: Context) -> list[tuple[Rows, Rows]]:
    """Return (training rows, held-out rows) for each stratified fold. There are never more folds than units."""
    labels, unit = _split_units(samples, context)
    folds = min(folds, len(labels))
    fold = stratified_folds(labels, folds, context.classes > 0, context.seed)[unit]
    return [(np.flatnonzero(fold != number), np.flatnonzero(fold == number)) for number in range(folds)]


def hold_out(samples: Samples, share: float, context: Context, at_least: int = 1) -> tuple[Rows, Rows]:
    """Return (training rows, held-out rows), with a stratified `share` of the units held out.

    At least `at_least` units are held out, as far as that is no more than half of them.
    """
    labels, unit = _split_units(samples, context)
    count = max(round(share * len(labels)), min(at_least, len(labels) // 2), 1)
    held = stratified_sample(labels, min(count, len(labels) - 1), context.classes > 0, context.seed)[unit]
    return np.flatnonzero(~held), np.flatnonzero(held)


def early_stopping_split(samples: Samples, context: Context) -> tuple[Rows, Rows]:
    """Return (training rows, validation rows): a tenth is held out, and at least four units."""
    return hold_out(samples, 0.1, context, at_least=4)


def _split_units(samples: Samples, context: Context) -> tuple[NDArray[Any], Rows]:
    """Return the stratum of each unit, and the unit of each row. A unit is a subject, or by segment a window."""
    unit = unit_index(samples, context)
    if not unit.any():
        raise ValueError("the training data holds one subject, which cannot be split. Use fewer folds")
    return subject_strata(samples.labels, unit, context.classes > 0), unit
