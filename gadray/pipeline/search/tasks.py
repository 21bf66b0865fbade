"""The searches of a run: one for each model, window, split, repeat, outer fold and permutation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray import validation
from gadray.features.registry import FEATURES
from gadray.job.schema import Job, ModelEntry
from gadray.keys import derive_seed, digest
from gadray.models import registry
from gadray.models.inputs import ModelInput, model_input
from gadray.models.protocol import Context, Rows, Samples
from gadray.pipeline.plan.feature_arrays import feature_identity, window_identity
from gadray.store.study import Study
from gadray.validation.model_spec import ModelSpec, make_model_spec, model_entries
from gadray.validation.splits import fold_grid, held_out, permuted


@dataclass(frozen=True, slots=True)
class OuterFold:
    split: str
    repeat: int
    fold: int
    permutation: int
    """0 for the true labels."""


@dataclass(frozen=True, slots=True)
class SearchTask:
    entry: int
    """The model's position in `model_entries`."""
    window: float
    outer: OuterFold
    key: str
    selection_key: str
    """The cache key of its feature selection, which models with the same input and settings share."""


@dataclass(frozen=True)
class ResolvedEntry:
    """A job's model entry, with its model spec and its input."""

    entry: ModelEntry
    spec: ModelSpec
    inputs: ModelInput


@dataclass(frozen=True)
class FoldData:
    samples: Samples
    train: Rows
    test: Rows
    context: Context
    groups: NDArray[Any] | None


def resolve_entry(job: Job, entry: ModelEntry) -> ResolvedEntry:
    spec = make_model_spec(job, entry)
    return ResolvedEntry(entry, spec, model_input(job, entry, spec.estimator_class))


def outer_folds(job: Job, subjects: int, groups: int) -> list[OuterFold]:
    settings = job.evaluation
    rounds = [(split, 0) for split in settings.splits]
    rounds += [(settings.headline_split, number + 1) for number in range(settings.permutations)]
    return [
        OuterFold(split, repeat, fold, permutation)
        for split, permutation in rounds
        for repeat, fold in np.ndindex(fold_grid(settings, split, subjects, groups))
    ]


def list_searches(study: Study) -> list[SearchTask]:
    job = study.job
    groups = [] if study.groups is None else study.groups.tolist()
    cohort = digest(study.recordings["key"].tolist(), study.subject_of.tolist(), study.labels.tolist(), groups)
    # Not the number of repeats, splits or permutations: raising those leaves the earlier folds valid.
    scheme = job.evaluation.model_dump(include={"scheme", "folds", "test_size"})
    shared = digest(
        validation.VERSION,
        registry.VERSION,
        cohort,
        len(study.info.classes),
        scheme,
        job.seed,
        window_identity(job),
    )
    folds = outer_folds(job, len(study.subjects), len(set(groups)))
    searches = []
    for position, entry in enumerate(model_entries(job)):
        data, model = _cache_keys(job, resolve_entry(job, entry))
        for window in job.windows_of(entry):
            for outer in folds:
                where = digest(shared, data, window, outer.split, outer.repeat, outer.fold, outer.permutation)
                searches.append(SearchTask(position, window, outer, digest(where, model), where))
    return searches


def subject_labels(study: Study, permutation: int) -> NDArray[Any]:
    if permutation == 0:
        return study.labels
    return permuted(study.labels, derive_seed(study.job.seed, "permutation", permutation), study.groups)


def fold_data(study: Study, resolved: ResolvedEntry, search: SearchTask) -> FoldData:
    job, outer = study.job, search.outer
    labels = subject_labels(study, outer.permutation)
    samples = study.samples(resolved.inputs, search.window)
    samples = replace(samples, y=labels[samples.subject])
    by_subject = outer.split == "subject"
    groups = study.groups if by_subject else None
    units = labels if by_subject else samples.labels
    test = held_out(units, job.evaluation, job.classifies, job.seed, outer.repeat, outer.fold, groups)
    if by_subject:
        test = test[samples.subject]
    context = Context(
        classes=len(study.info.classes),
        by_subject=by_subject,
        # From the fold's place alone. A seed from its key would carry the test subjects' labels into the fit.
        seed=derive_seed(job.seed, outer.split, outer.repeat, outer.fold),
        threads=resolved.entry.resources.cpu,
        rate_hz=job.preprocess.rate,
    )
    return FoldData(samples, np.flatnonzero(~test), np.flatnonzero(test), context, groups)


def _cache_keys(job: Job, resolved: ResolvedEntry) -> tuple[str, str]:
    """Return two cache keys: one for the model's input after selection, and one for its settings."""
    entry, spec, inputs = resolved.entry, resolved.spec, resolved.inputs
    data = digest(
        inputs.kind,
        [feature_identity(feature) for feature in inputs.features],
        [(band, job.band_edges[band]) for band in inputs.bands],
        # A built-in feature's value in one band does not depend on the others. A plug-in's may.
        any(f.feature not in FEATURES.built_in for f in inputs.features) and list(job.bands.items()),
        spec.select and spec.select.model_dump(),
        [spec.inner_folds, spec.objective, spec.quick, entry.resources.cpu],
    )
    space = {name: dimension.model_dump() for name, dimension in spec.space.items()}
    fixed = {**spec.estimator_class.defaults, **spec.fixed}
    return data, digest(entry.model, registry.MODELS.revision(entry.model), fixed, space, spec.trials)
