"""Fang's joint feature selection, as independent steps that a run can spread over its workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.job.schema import Select
from gadray.keys import derive_seed
from gadray.models.protocol import Context, Rows, Samples
from gadray.validation import selection
from gadray.validation.decision import learn_factors, rescale
from gadray.validation.fitted import adjusted, learn_adjustment
from gadray.validation.model_spec import ModelSpec
from gadray.validation.objective import as_loss, score_predictions


def subset_sizes(select: Select, features: int) -> list[int]:
    return sorted({min(size, features) for size in select.sizes})


def best_size(objective: str, curve: Mapping[int, float]) -> int:
    """Return the subset size with the best score, and the smallest such size in a tie."""
    return min(curve, key=lambda size: (as_loss(objective, curve[size]), size))


@dataclass(frozen=True)
class JointSelection:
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
        return adjusted(self.samples, learn_adjustment(self.spec.estimator_class, self.samples, self.context))

    def rank(self, repeat: int) -> NDArray[Any]:
        """Return one repeat's feature rankings: one for each booster in each fold."""
        context = replace(self.context, seed=derive_seed(self.context.seed, "rank", repeat), cache={})
        return selection.rank(self._adjusted, self._select.folds, context, self.spec.quick)

    def try_size(self, rankings: Sequence[NDArray[Any]], size: int) -> tuple[Rows, float]:
        """Return the feature subset of this size, and the ensemble's held-out score with it."""
        columns = selection.subset(np.concatenate(rankings), size)
        context = replace(self.context, seed=derive_seed(self.context.seed, "curve"), cache={})
        rows, predicted = selection.held_out_predictions(self._adjusted, columns, context, self.spec.quick)
        held_out = self.samples.take(rows)
        if context.classes and context.balanced:
            predicted = rescale(predicted, learn_factors(held_out, predicted, context))
        return columns, score_predictions(self.spec.objective, held_out, predicted, context)

    def run(self) -> Rows:
        """Run every step in this process, and return the selected columns."""
        rankings = [self.rank(repeat) for repeat in range(self._select.repeats)]
        tried = {size: self.try_size(rankings, size) for size in subset_sizes(self._select, self.samples.x.shape[1])}
        return tried[best_size(self.spec.objective, {size: score for size, (_, score) in tried.items()})][0]
