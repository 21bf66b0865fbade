"""Everything that can be found wrong with a run before Ray starts."""

from gadray.cohort.entries import Entry
from gadray.cohort.inspection import header_notes, inspect_entries
from gadray.cohort.sufficiency import check_sufficient
from gadray.errors import InputError, suggest
from gadray.job.locations import is_url
from gadray.job.schema import BASELINE, Job, ModelEntry
from gadray.models.adjustment import Adjustment
from gadray.models.inputs import model_input
from gadray.pipeline.plan.external import check_other_files, check_testable, in_external, unseen_site_notes
from gadray.pipeline.plan.feature_arrays import check_feature, required_arrays
from gadray.pipeline.plan.run_plan import Plan
from gadray.preprocess.steps import check_reference
from gadray.preprocess.windows import window_samples
from gadray.store.recordings import EPOCHS
from gadray.validation.model_spec import make_context, make_model_spec


def check_job(job: Job) -> None:
    """Refuse models and features that cannot work with the job's settings."""
    packs = required_arrays(job)
    if not packs:
        raise InputError("features: there is nothing to compute. List a feature, or set windows.store_epochs.")
    if unused := sorted(set(job.windows.seconds).difference(*packs.values())):
        raise InputError(
            f"windows.seconds: nothing is computed at {unused[0]:g} s, since the job lists no feature. "
            "Remove that length, or add it to windows.store_epochs."
        )
    if job.preprocess.artifacts == "iclabel" and not job.data.wants_common_channels:
        from gadray.preprocess.iclabel import check_iclabel

        check_iclabel(job.data.channels)
    if not job.data.wants_common_channels:
        check_reference(job.preprocess, job.data.channels)
    rate_hz = job.preprocess.rate
    samples = [window_samples(seconds, rate_hz) for seconds in job.windows.seconds]
    if min(samples) < 2:
        raise InputError(f"windows.seconds: {min(job.windows.seconds):g} s is under two samples. Use a longer window.")
    for kind in (kind for kind in packs if kind.name != EPOCHS):
        try:
            check_feature(job, kind)
        except ValueError as error:
            raise InputError(f"features: {kind.name}: {_sentence(error)}") from error
    # The full sizes too: a quick run that passes must not hide a mistake in the job.
    for sized in (job.model_copy(update={"quick": False}), job) if job.quick else (job,):
        for entry in sized.models:
            try:
                _check_model(sized, entry)
            except ValueError as error:
                raise InputError(f"models: {entry.label}: {_sentence(error)}") from error
    if not job.search.inner_folds and (need := _need_for_inner_folds(job)):
        raise InputError(f"search.inner_folds is 0, but {need}, or set search.inner_folds to 1 or more.")


def _need_for_inner_folds(job: Job) -> str | None:
    """Return what the job has to learn from inner folds, and how to do without."""
    entries = [entry for entry in job.models if entry.model != BASELINE]
    if sum(len(job.windows_of(entry)) for entry in entries) > 1:
        return "auto chooses among models and window lengths by their inner scores. Keep one of each"
    for entry in entries:
        spec = make_model_spec(job, entry)
        if spec.trials:
            return "trials are scored on inner folds. Set search.trials: 0"
        if job.evaluation.adjusted_columns and not spec.leaves_one_out:
            return "the verdict beyond the covariates is tested on inner predictions. Remove adjust_for and harmonize"
        if job.balanced and not spec.estimator_class.balances_itself:
            return "the balanced decision rule is learnt on inner folds. Set target.decision: most_probable"
    return None


def check_cohort(plan: Plan) -> tuple[list[Entry], float | None, list[str]]:
    """Refuse a cohort whose table and file headers already show that it is too small for the job.

    Returns the entries with what their headers show, their total seconds, and notes on what the headers show.
    """
    entries, seconds, notes = _inspected(plan)
    check_sufficient(plan.job, entries, plan.cohort.classes)
    for name, own in plan.external.items():
        with in_external(name):
            found, _, own_notes = _inspected(own)
            check_testable(own.job, found)
            check_other_files(plan.input_hashes, own.input_hashes)
        notes += [f"{name}: {note}" for note in (*own.cohort.notes, *own_notes)]
        notes += unseen_site_notes(plan.job, name, entries, found)
    return entries, seconds, notes


def _inspected(plan: Plan) -> tuple[list[Entry], float | None, list[str]]:
    """Headers on S3 are not fetched."""
    if is_url(plan.job.data.path or ""):
        return list(plan.cohort.entries), None, []
    entries, headers = inspect_entries(plan.job, list(plan.cohort.entries))
    return entries, sum(header.seconds for header in headers.values()), header_notes(plan.job, entries, headers)


def _check_model(job: Job, entry: ModelEntry) -> None:
    spec = make_model_spec(job, entry)
    estimator_class, inputs = spec.estimator_class, model_input(job, entry, spec.estimator_class)
    known = estimator_class.parameter_names(entry.params)
    for name in (*entry.params, *entry.space):
        if name not in known:
            raise ValueError(f"has no parameter '{name}'. {suggest(name, known)}")
    if entry.select and inputs.kind != "features":
        raise ValueError("takes no table of features, so there is nothing to select from. Remove select")
    if inputs.kind == "signal" and (len(inputs.bands) != 1 or entry.features):
        raise ValueError("takes the signal of one band. List one in bands, and no features")
    if inputs.kind == "covariance" and any(f.feature != "covariance" for f in entry.features or []):
        raise ValueError("takes covariances only. Remove its features")
    if inputs.kind == "features" and not inputs.features:
        raise ValueError("needs features, and the job lists none. Add some, such as features: [pli]")
    inputs.check(job)
    if inputs.microstates and entry.select and entry.select.method == "joint":
        raise ValueError("joint selection runs before any microstate maps are fitted. Use select: anova")
    if entry.resources.gpu and estimator_class.gpu == "never":
        raise ValueError("cannot use a GPU. Remove resources.gpu")
    if spec.kept_columns == ():
        raise ValueError("select.band is none of its bands. Add it to the model's bands, or remove the key")
    if entry.model == BASELINE:
        return
    for named, (step, options) in zip(entry.steps, spec.steps, strict=True):
        if inputs.kind == "signal":
            raise ValueError("reads the signal window by window, so no step can be fitted to it. Remove its steps")
        for name in options.keys() - step.defaults.keys():
            raise ValueError(f"its step {named.step} has no option '{name}'. {suggest(name, step.defaults)}")
    steps = estimator_class.steps_before(make_context(job, entry, 0, job.seed))
    if inputs.kind not in ("features", "covariance") and any(isinstance(step, Adjustment) for step in steps):
        key = "adjust_for" if job.evaluation.adjust_for else "harmonize"
        raise ValueError(
            f"its input is no table of features or of covariances, so evaluation.{key} cannot be applied to it. "
            "Run this model in a job without that key"
        )
    base = {**estimator_class.defaults, **spec.fixed, **{name: d.extremes[0] for name, d in spec.space.items()}}
    candidates = [
        base,
        *({**base, name: value} for name, d in spec.space.items() for value in d.extremes[1:]),
    ]
    for seconds in job.windows_of(entry):
        shape = inputs.window_shape(job.data.channels, window_samples(seconds, job.preprocess.rate))
        for params in candidates:
            estimator_class.check(params, shape, job.preprocess.rate)
            estimator_class.check_task(params, job.classifies)


def _sentence(error: Exception) -> str:
    return f"{str(error).rstrip('.')}."
