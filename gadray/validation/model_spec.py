"""A model spec: a job's model entry, merged with its estimator class's defaults and search space."""

from dataclasses import dataclass
from typing import Any

from gadray.features.registry import is_microstates
from gadray.job.schema import BASELINE, Job, ModelEntry, Select
from gadray.job.values import Dimension
from gadray.models.inputs import ModelInput, model_input
from gadray.models.microstate_step import microstate_options
from gadray.models.protocol import Context, Model, Step
from gadray.models.registry import MODELS, STEPS

INNER_HOLDOUT = 0.25
"""The share that scores a trial when there is a single inner fold."""


@dataclass(frozen=True)
class ModelSpec:
    """The estimator class, hyperparameters and search settings of one model."""

    estimator_class: type[Model]
    fixed: dict[str, Any]
    space: dict[str, Dimension]
    trials: int
    """0 when there is nothing to search."""
    inner_folds: int
    objective: str
    select: Select | None = None
    quick: bool = False
    strategy: str = "tpe"
    kept_columns: tuple[int, ...] | None = None
    """With select.band, the columns of that band: of the selected columns, only these are kept."""
    steps: tuple[tuple[type[Step], dict[str, Any]], ...] = ()
    """The plug-in steps, each with its options."""
    microstates: dict[str, Any] | None = None
    """The options of the step that fits microstate maps, if the input has that feature."""

    @property
    def cost(self) -> float:
        """The nominal work of one search, in LightGBM fits."""
        return self.fits * self.estimator_class.cost

    @property
    def races(self) -> bool:
        return self.strategy == "race" and self.trials > 1

    @property
    def fits(self) -> int:
        """The number of fits in one search: every trial in every inner fold, and the refit."""
        return max(self.trials, 1) * self.fits_per_trial + (0 if self.leaves_one_out else 1)

    @property
    def leaves_one_out(self) -> bool:
        """Whether one fit also gives each training subject's held-out prediction, which replaces the inner folds."""
        return self.estimator_class.validates_itself and not self._steps_need_labels

    @property
    def fits_label_sets(self) -> bool:
        """Whether all permutations of the labels can share one fit."""
        model = self.estimator_class
        offered = model.predict_label_sets is not Model.predict_label_sets and model.balances_itself
        return offered and not self.trials and not self._steps_need_labels

    @property
    def _steps_need_labels(self) -> bool:
        return self.select is not None or any(step.needs_labels for step, _ in self.steps)

    @property
    def fits_per_trial(self) -> int:
        return 1 if self.leaves_one_out else self.inner_folds

    @property
    def inner_share(self) -> float:
        """The share of the training data that an inner fold is fitted on, or would be."""
        return 1 - (1 / self.inner_folds if self.inner_folds > 1 else INNER_HOLDOUT)


@dataclass(frozen=True)
class ResolvedEntry:
    """A job's model entry, with its model spec and its input."""

    entry: ModelEntry
    spec: ModelSpec
    inputs: ModelInput


def resolve_entry(job: Job, entry: ModelEntry) -> ResolvedEntry:
    spec = make_model_spec(job, entry)
    return ResolvedEntry(entry, spec, model_input(job, entry, spec.estimator_class))


def model_entries(job: Job) -> list[ModelEntry]:
    """Return the job's models, and the baseline that every run with a target includes."""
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
    has_microstates = any(is_microstates(feature) for feature in entry.features or job.features)
    return ModelSpec(
        estimator_class=estimator_class,
        fixed=entry.params | smallest,
        space=space if trials else {},
        trials=trials if space else 0,
        inner_folds=job.search.inner_folds,
        objective=job.objective,
        select=entry.select,
        quick=job.quick,
        strategy=job.search.strategy,
        kept_columns=_columns_of_band(job, entry, estimator_class),
        steps=tuple((STEPS.load(step.step), dict(step.model_extra or {})) for step in entry.steps),
        microstates=microstate_options(job, model_input(job, entry, estimator_class)) if has_microstates else None,
    )


def make_context(job: Job, entry: ModelEntry, classes: int, seed: int, by_subject: bool = True) -> Context:
    """Return the context of a fit on the CPU. The search and the export share this, so that they fit alike."""
    return Context(
        classes=classes,
        by_subject=by_subject,
        seed=seed,
        threads=entry.resources.cpu,
        rate_hz=job.preprocess.rate,
        balanced=job.balanced,
        per_recording=job.per_recording,
        adjust_for=tuple(job.evaluation.adjust_for),
        harmonize=job.evaluation.harmonize,
        target_range=job.target.range if job.target and not classes else None,
    )


def _columns_of_band(job: Job, entry: ModelEntry, estimator_class: type[Model]) -> tuple[int, ...] | None:
    if entry.select is None or entry.select.band is None:
        return None
    inputs = model_input(job, entry, estimator_class)
    band_of = {label: band for number in range(len(inputs.features)) for label, band in inputs.labels(number).items()}
    bands = [band_of[label] for _, label, _ in inputs.columns(job.data.channels)]
    return tuple(number for number, band in enumerate(bands) if band == entry.select.band)
