"""The methods paragraph for a manuscript, written from the job and the run's tables."""

from collections.abc import Iterable, Iterator

import pandas as pd

from gadray.job.schema import BASELINE, FeatureEntry, Job
from gadray.report.run_tables import RunTables
from gadray.stats.headline import metric_name

_FEATURES = {
    "pli": "the phase lag index (PLI) of every pair of channels",
    "relative_power": "relative power",
    "absolute_power": "absolute power",
    "fuzzy_entropy": "fuzzy entropy",
    "covariance": "the shrunk covariance matrix",
}


def methods_paragraph(run: RunTables, recordings: pd.DataFrame) -> str:
    """Return a description of the cohort, preprocessing, features, models and evaluation."""
    info = run.info
    sentences = [*_cohort(run, recordings), *_preprocessing(run, recordings), *_windows_and_features(info.job)]
    if info.job.target:
        sentences += [*_models(run), *_evaluation(run)]
    sentences.append(f"The analysis used gadray {info.packages.get('gadray', '')} with seed {info.job.seed}.")
    if info.quick:
        sentences.append("This was a quick run, on part of the data and with every model at its smallest size.")
    return " ".join(sentences)


def _cohort(run: RunTables, recordings: pd.DataFrame) -> Iterator[str]:
    info, used = run.info, recordings[recordings["status"] == "ok"]
    subjects = used.drop_duplicates("subject")
    counts = _listed(f"{(subjects['target'] == name).sum()} {name}" for name in info.classes)
    yield (
        f"We analysed {len(used)} {'simulated ' * info.simulated}EEG recordings of {len(subjects)} subjects"
        f"{f' ({counts})' if counts else ''}, on {len(info.channels)} channels ({', '.join(info.channels)})."
    )
    reasons = {"duplicate": "as duplicates", "skipped": "as unusable or unmatched"}
    if len(used) < len(recordings):
        counted = ((int((recordings["status"] == status).sum()), why) for status, why in reasons.items())
        yield f"We excluded {_listed(f'{count} {why}' for count, why in counted if count)}."
    if info.job.data.max_seconds:
        yield f"At most the first {info.job.data.max_seconds:g} s of each were used."


def _preprocessing(run: RunTables, recordings: pd.DataFrame) -> Iterator[str]:
    settings, used = run.info.job.preprocess, recordings[recordings["status"] == "ok"]
    reference = ", re-referenced to the average" if settings.reference == "average" else ""
    yield (
        f"Signals were resampled to {settings.rate:g} Hz{reference} and band-passed at {_hertz(settings.band)} "
        "with a fourth-order Butterworth filter, run forward and backward."
    )
    if repaired := (used["channels_repaired"] > 0).sum():
        yield f"Bad channels (at most {settings.max_bad_channels} each) were interpolated in {repaired} of them."
    if settings.artifacts == "ica":
        removed = used["components_removed"]
        yield (
            "Eye, heart and muscle components were found with FastICA and chosen by rule "
            f"(median {removed.median():g} per recording, range {removed.min()}-{removed.max()}), and each "
            "was subtracted at the times and frequencies of its artifact."
        )
        if without := used["flags"].str.contains("no ICA").sum():
            yield f"In {without} recordings there was too little signal for ICA."


def _windows_and_features(job: Job) -> Iterator[str]:
    overlap = f"{job.windows.overlap:.0%} overlap" if job.windows.overlap else "no overlap"
    limit = f" or above {job.preprocess.reject_uv:g} µV peak to peak" if job.preprocess.reject_uv else ""
    lengths = _listed(f"{seconds:g}" for seconds in job.windows.seconds)
    yield f"They were cut into windows of {lengths} s with {overlap}; windows with a flat channel{limit} were dropped."
    bands = _listed(f"{name} ({_hertz(edges)})" for name, edges in job.bands.items())
    source = "each window" if job.windows.filter_each else "the continuous signal"
    yield f"The bands {bands} were filtered from {source}."
    if names := _listed(dict.fromkeys(map(_feature, job.all_features))):
        yield f"For each window and band we computed {names}."


def _feature(entry: FeatureEntry) -> str:
    options = ", ".join(f"{name} {value}" for name, value in entry.options.items())
    return _FEATURES.get(entry.feature, entry.feature) + (f" ({options})" if options else "")


def _models(run: RunTables) -> Iterator[str]:
    job, target = run.info.job, run.info.job.target
    assert target is not None
    entries = [entry for entry in job.models if entry.model != BASELINE]
    names = _listed(entry.label + (f" ({entry.model})" if entry.label != entry.model else "") for entry in entries)
    outcome = target.column + (f", split at {target.threshold:g}," if target.threshold is not None else "")
    constant = "the class shares" if job.classifies else "the median"
    compared = f"{names}, against " if names else ""
    yield f"We predicted {outcome} with {compared}a baseline that gives {constant} of the training data."
    for method, name in {"anova": "ANOVA (p < 0.05)", "joint": "joint booster ranking"}.items():
        if selecting := _listed(entry.label for entry in entries if entry.select and entry.select.method == method):
            yield f"For {selecting}, features were selected by {name} on the training data alone."
    folds = job.search.inner_folds
    inner = "one inner 75/25 split" if folds == 1 else f"{folds} inner folds"
    trials = run.store.trials(run.info.id)
    if len(trials):
        counts = trials.groupby("model", sort=False)["trial"].max() + 1
        searched = "; ".join(f"{count} trials for {_listed(same.index)}" for count, same in counts.groupby(counts))
        yield f"In each outer fold, hyperparameters were tuned by HyperOpt's TPE ({searched})."
    if entries:
        yield (
            f"Candidates were scored by {metric_name(job.objective)} on {inner} of the training data. The headline "
            "result takes, in each outer fold, the model and window length with the best such score."
        )


def _evaluation(run: RunTables) -> Iterator[str]:
    settings = run.info.job.evaluation
    repeated = f"{settings.repeats} x " if settings.repeats > 1 else ""
    scheme = {
        "kfold": f"{repeated}{settings.folds}-fold stratified cross-validation",
        "holdout": f"{settings.repeats} stratified holdout splits with {settings.test_size:.0%} for testing",
        "leave_one_out": "leave-one-subject-out cross-validation",
    }[settings.scheme]
    if "subject" in settings.splits:
        by_subject = f"leave-one-{settings.group_by}-out cross-validation" if settings.group_by else scheme
        yield (
            f"Performance was estimated by {by_subject}, with all windows of a subject on one side of every split, "
            "and each subject's predictions averaged before scoring."
        )
    if "segment" in settings.splits:
        yield (
            f"We {'also ' * (len(settings.splits) > 1)}ran {scheme} over windows, which puts the same people in "
            "training and test data and does not estimate performance on new people."
        )
    yield "Metrics were computed on each repeat's pooled predictions, with 95% intervals from resampling subjects."
    if settings.permutations:
        labels = "the subjects' labels" + (f" within each {settings.group_by}" if settings.group_by else "")
        yield f"The whole procedure was repeated on {settings.permutations} permutations of {labels}."
    if settings.shuffle_labels:
        yield "As a negative control, the labels were shuffled among the subjects beforehand."


def _hertz(edges: tuple[float, float]) -> str:
    return f"{edges[0]:g}-{edges[1]:g} Hz"


def _listed(items: Iterable[str]) -> str:
    """Return the items as "a, b and c"."""
    *first, last = list(items) or [""]
    return f"{', '.join(first)} and {last}" if first else last
