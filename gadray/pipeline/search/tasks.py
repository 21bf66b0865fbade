"""The searches of a run, each with the key under which the store keeps its result."""

import math
from dataclasses import astuple, dataclass
from typing import Any

from gadray import validation
from gadray.features.registry import FEATURES
from gadray.job.schema import EXTERNAL, Job
from gadray.keys import digest
from gadray.models import registry
from gadray.pipeline.plan.feature_arrays import feature_identity, window_identity
from gadray.store.runs import library_versions
from gadray.store.study import Study
from gadray.validation.model_spec import ModelSpec, ResolvedEntry
from gadray.validation.outer_fold import Search
from gadray.validation.race import explained_share

_ANY_MODELS_LIBRARIES = ("pyriemann", "lightgbm", "xgboost", "catboost", "torch")
_SEARCH_LIBRARIES = ("numpy", "scipy", "scikit-learn", "hyperopt")
_SELECTION_LIBRARIES = ("lightgbm", "xgboost", "catboost")
_USUAL_RECORDINGS = 100
"""The size of cohort for which the models state their `cost`."""


@dataclass(frozen=True, slots=True)
class SearchTask(Search):
    key: str
    selection_key: str
    """The cache key of its feature selection, which models with the same input and settings share."""


def searches_per_batch(spec: ModelSpec, recordings: int) -> int:
    """Return how many of a model's searches one worker runs in turn.

    A batch should outlast the start of a Tune trial, so it holds about one usual LightGBM fit's worth of work.
    """
    return math.ceil(1 / max(spec.cost * max(recordings / _USUAL_RECORDINGS, 1), 1e-3))


def with_keys(study: Study, searches: list[Search]) -> list[SearchTask]:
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
        [study.families.tolist(), job.target and job.target.range],
        *([job.within.model_dump()] if job.within else []),
        *(["whole site means"] if job.evaluation.harmonize else []),  # Release 1.1 shrank them.
    )
    # Not their labels, which no fit sees.
    tested = digest([_unlabelled_contents(cohort) for cohort in study.external.values()])
    keys = {entry: _cache_keys(job, study.resolve(entry)) for entry in {search.entry for search in searches}}
    tasks = []
    for search in searches:
        (data, model), outer = keys[search.entry], search.outer
        where = digest(shared, data, search.window, astuple(outer))
        key = digest(where, model, tested if outer.split == EXTERNAL else None)
        tasks.append(SearchTask(search.entry, search.window, outer, key, where))
    return tasks


def _unlabelled_contents(study: Study) -> list[Any]:
    covariates = {name: values.tolist() for name, values in study.covariates.items()}
    levels = [study.level_of.tolist()] if study.job.within else []
    return [study.recordings["key"].tolist(), study.subject_of.tolist(), covariates, *levels]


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
    steps = [step.model_dump() for step in entry.steps]
    # These count only where they apply, so that any other fit has the key that earlier releases gave it.
    params, later = {**estimator_class.defaults, **spec.fixed}, estimator_class.later_defaults.items()
    fallbacks = estimator_class.fallbacks(params, "cpu")
    optional = ([explained] if explained < 1 else []) + steps + ([fallbacks] if fallbacks else [])
    return data, digest(
        [entry.model, registry.revision(entry), library_versions(libraries)],
        {name: value for name, value in params.items() if (name, value) not in later},
        {name: dimension.model_dump() for name, dimension in spec.space.items()},
        [spec.trials, spec.trials > 0 and spec.strategy, spec.kept_columns],
        estimator_class.differs_on_gpu and bool(entry.resources.gpu),
        *optional,
    )
