"""A job's model entry, joined with its family's defaults."""

from dataclasses import dataclass
from typing import Any

from gadray.job.schema import BASELINE, Job, ModelEntry, Select
from gadray.job.space import Dimension
from gadray.models.protocol import Model
from gadray.models.registry import MODELS


@dataclass(frozen=True)
class ModelSpec:
    """All that a search needs besides its data."""

    estimator_class: type[Model]
    fixed: dict[str, Any]
    space: dict[str, Dimension]
    trials: int
    """0 when there is nothing to search."""
    inner_folds: int
    objective: str
    select: Select | None = None
    quick: bool = False

    @property
    def fits(self) -> int:
        """Every trial in every inner fold, and the refit."""
        return max(self.trials, 1) * self.inner_folds + 1


def model_entries(job: Job) -> list[ModelEntry]:
    """The job's models, and the baseline that every run with a target includes."""
    if job.target is None or any(entry.label == BASELINE for entry in job.models):
        return list(job.models)
    return [*job.models, ModelEntry(model=BASELINE)]


def make_model_spec(job: Job, entry: ModelEntry) -> ModelSpec:
    estimator_class: type[Model] = MODELS.load(entry.model)
    declared = {name: Dimension.model_validate(dimension) for name, dimension in estimator_class.space.items()}
    searched = {name: value for name, value in declared.items() if name not in entry.params} | entry.space
    smallest = dict(estimator_class.smallest) if job.quick else {}
    space = {name: dimension for name, dimension in searched.items() if name not in smallest}
    trials = job.search.trials if entry.trials is None else entry.trials
    return ModelSpec(
        estimator_class=estimator_class,
        fixed=entry.params | smallest,
        space=space if trials else {},
        trials=trials if space else 0,
        inner_folds=job.search.inner_folds,
        objective=job.objective,
        select=entry.select,
        quick=job.quick,
    )
