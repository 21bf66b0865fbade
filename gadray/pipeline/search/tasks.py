"""The searches of a run: one for each model, window, and outer fold, with their cache keys and their data."""

import math
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray import validation
from gadray.features.registry import FEATURES
from gadray.job.schema import EXTERNAL, Job, ModelEntry
from gadray.keys import derive_seed, digest
from gadray.models import registry
from gadray.models.inputs import ModelInput, model_input
from gadray.models.protocol import Context, Rows, Samples
from gadray.pipeline.permutations import shares_permutations
from gadray.pipeline.plan.feature_arrays import feature_identity, window_identity
from gadray.store.runs import library_versions
from gadray.store.study import Study
from gadray.stratification import subject_strata
from gadray.validation.model_spec import ModelSpec, make_context, make_model_spec, model_entries
from gadray.validation.race import explained_share
from gadray.validation.splits import fold_grid, held_out, permuted, training_share

_ANY_MODELS_LIBRARIES = ("pyriemann", "lightgbm", "xgboost", "catboost", "torch")
_SEARCH_LIBRARIES = ("numpy", "scipy", "scikit-learn", "hyperopt")
_SELECTION_LIBRARIES = ("lightgbm", "xgboost", "catboost")
_USUAL_RECORDINGS = 100
"""The size of cohort for which the models state their `cost`."""


@dataclass(frozen=True, slots=True)
class OuterFold:
    split: str
    """subject, segment, or external: one fit on the whole main cohort."""
    repeat: int
    fold: int
    permutation: int
    """0 for the true labels."""
    share: float = 1.0
    """The share of the training subjects that is used. Under 1 for a learning curve."""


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


def searches_per_batch(spec: ModelSpec, recordings: int) -> int:
    """Return how many of a model's searches one worker runs in turn.

    A batch should outlast the start of a Tune trial, so it holds about one usual LightGBM fit's worth of work.
    """
    return math.ceil(1 / max(spec.cost * max(recordings / _USUAL_RECORDINGS, 1), 1e-3))


def outer_folds(job: Job, subjects: int, groups: int) -> list[OuterFold]:
    """Return the folds of each split, of each permutation and share of a learning curve, and the external one."""
    settings = job.evaluation
    permutations = 0 if shares_permutations(job) else settings.permutations
    rounds = [(str(split), 0, 1.0) for split in settings.splits]
    rounds += [(settings.headline_split, number + 1, 1.0) for number in range(permutations)]
    rounds += [("subject", 0, share) for share in sorted(settings.learning_curve)]
    folds = [
        OuterFold(split, repeat, fold, permutation, share)
        for split, permutation, share in rounds
        for repeat, fold in np.ndindex(fold_grid(settings, split, subjects, groups))
    ]
    return folds + [OuterFold(EXTERNAL, 0, 0, 0)] * bool(settings.external)


def list_searches(study: Study) -> list[SearchTask]:
    job = study.job
    groups = [] if study.groups is None else study.groups.tolist()
    shared = digest(
        validation.VERSION,
        registry.VERSION,
        library_versions(_SEARCH_LIBRARIES),
        [_unlabelled_contents(study), study.labels.tolist(), groups, len(study.info.classes)],
        # Not the number of repeats, splits or permutations: raising those leaves the earlier folds valid.
        job.evaluation.model_dump(include={"scheme", "folds", "test_size", "adjust_for", "harmonize"}),
        [job.seed, job.balanced, job.per_recording],
        window_identity(job),
    )
    # Not their labels, which no fit sees.
    tested = digest([_unlabelled_contents(cohort) for cohort in study.external.values()])
    folds = outer_folds(job, len(study.subjects), len(set(groups)))
    searches = []
    for position, entry in enumerate(model_entries(job)):
        data, model = _cache_keys(job, resolve_entry(job, entry))
        for window in job.windows_of(entry):
            for outer in folds:
                where = digest(shared, data, window, astuple(outer))
                key = digest(where, model, tested if outer.split == EXTERNAL else None)
                searches.append(SearchTask(position, window, outer, key, where))
    return searches


def subject_labels(study: Study, permutation: int) -> NDArray[Any]:
    """Return each unit's label under this permutation. Permutation 0 is the true labels."""
    if permutation == 0:
        return study.labels
    seed = derive_seed(study.job.seed, "permutation", permutation)
    return permuted(study.labels, seed, study.groups, study.subject_of_unit)


def fold_data(study: Study, resolved: ResolvedEntry, search: SearchTask) -> FoldData:
    """Return the main cohort's samples, with the rows to train and to test on. The external fold tests on none."""
    job, outer = study.job, search.outer
    labels = subject_labels(study, outer.permutation)
    samples = study.samples(resolved.inputs, search.window)
    samples = replace(samples, y=labels[study.unit_of[samples.recording]])
    # From the fold's place alone. A seed from its key would carry the test subjects' labels into the fit.
    seed = derive_seed(job.seed, outer.split, outer.repeat, outer.fold)
    place = job.evaluation, job.classifies, job.seed, outer.repeat, outer.fold
    by_subject = outer.split != "segment"
    if outer.split == "subject":
        strata = subject_strata(labels, study.subject_of_unit, job.classifies)
        tested = held_out(strata, *place, study.groups)
        trained = ~tested if outer.share == 1 else training_share(strata, ~tested, outer.share, job.classifies, seed)
        train, test = trained[samples.subject], tested[samples.subject]
    else:
        test = np.zeros(len(samples), dtype=bool) if outer.split == EXTERNAL else held_out(samples.labels, *place)
        train = ~test
    context = make_context(job, resolved.entry, len(study.info.classes), seed, by_subject)
    return FoldData(samples, np.flatnonzero(train), np.flatnonzero(test), context, study.groups if by_subject else None)


def _unlabelled_contents(study: Study) -> list[Any]:
    covariates = {name: values.tolist() for name, values in study.covariates.items()}
    return [study.recordings["key"].tolist(), study.subject_of.tolist(), covariates]


def _cache_keys(job: Job, resolved: ResolvedEntry) -> tuple[str, str]:
    """Return two cache keys: one for the model's input after selection, and one for its settings."""
    entry, spec, inputs = resolved.entry, resolved.spec, resolved.inputs
    estimator_class = spec.estimator_class
    data = digest(
        [inputs.kind, inputs.layers],
        [feature_identity(feature) for feature in inputs.features],
        [(band, job.band_edges[band]) for band in inputs.bands],
        # A built-in feature's value in one band does not depend on the others. A plug-in's may.
        any(not FEATURES.is_built_in(f.feature) for f in inputs.features) and list(job.bands.items()),
        spec.select and spec.select.model_dump(exclude={"band"}),
        spec.select and spec.select.method == "joint" and library_versions(_SELECTION_LIBRARIES),
        [spec.inner_folds, spec.objective, spec.quick, entry.resources.cpu],
    )
    libraries = _ANY_MODELS_LIBRARIES if estimator_class.libraries is None else estimator_class.libraries
    explained = explained_share(spec, job.classifies)
    return data, digest(
        [entry.model, registry.MODELS.revision(entry.model), library_versions(libraries)],
        {**estimator_class.defaults, **spec.fixed},
        {name: dimension.model_dump() for name, dimension in spec.space.items()},
        [spec.trials, spec.trials > 0 and spec.strategy, spec.kept_columns],
        estimator_class.differs_on_gpu and bool(entry.resources.gpu),
        *[explained] * (explained < 1),
    )
