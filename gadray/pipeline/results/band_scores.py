"""The table `band_scores`: the job's `multiview`, cross-validated on each frequency band alone."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.features.protocol import Feature
from gadray.features.registry import make_feature
from gadray.features.spectra import Binned, Spectrum
from gadray.job.schema import AUTO, BASELINE, Job, ModelEntry
from gadray.models.inputs import ModelInput, feature_table
from gadray.models.levels import structured
from gadray.models.protocol import Samples
from gadray.pipeline.results.scoring import Rows, ScoredRun
from gadray.process_settings import limited_threads
from gadray.stats.baseline_test import ALPHA, against_baseline, gain
from gadray.stats.comparisons import holm
from gadray.stats.covariates.confounds import unit_names
from gadray.stats.intervals import estimate
from gadray.stats.predictions import Predictions
from gadray.validation.dataset import Dataset
from gadray.validation.model_spec import make_context, make_model_spec
from gadray.validation.nested_search import NestedSearch
from gadray.validation.splits import OuterFold, make_splitter

_MODEL = "multiview"
_ENOUGH_FOLDS = 5
"""Repeats stop once they hold so many folds. All of them would cost more than the headline itself."""


def band_scores(run: ScoredRun) -> Rows:
    """Return a row for each of the job's bands, on the run's own folds. Other models cost too much to repeat."""
    job, main, dataset = run.job, run.main, run.dataset
    entry = next((entry for entry in job.models if entry.model == _MODEL), None)
    stored = len(run.tables["packs"])  # A user's own table of features has no bands.
    if entry is None or dataset is None or not stored or len(job.bands) < 2 or not job.evaluation.controls:
        return []
    results = {result.model: result for result in main.model_results["subject"]}
    top_hz = max(dataset.resolve(position).inputs.highest_hz(job) for position in range(len(job.models)))
    by_site, rows = job.evaluation.group_by is not None, []
    for band, samples in _samples_by_band(dataset, entry):
        with limited_threads(1):
            predictions = _cross_validate(run, dataset, entry, samples)
        score = estimate(predictions, [main.metric], results[AUTO].estimate.sampling)[main.metric]
        over_headline, (low, high) = gain(predictions, score, results[AUTO].estimate), job.bands[band]
        rows.append(
            {"band": band, "low_hz": float(low), "high_hz": float(high), "model": entry.label, "metric": main.metric}
            | {"score": score.mean, "ci_low": score.interval[0], "ci_high": score.interval[1]}
            | {"p": against_baseline(predictions, score, results[BASELINE].estimate, by_site).p}
            | {"above_model": low >= top_hz, "gain": over_headline.difference}
            | {"gain_low": over_headline.ci_low, "gain_high": over_headline.ci_high}
        )
    if not rows:
        return []
    adjusted = holm(pd.DataFrame(rows)["p"].tolist())
    return [row | {"p": p, "better": bool(p < ALPHA)} for row, p in zip(rows, adjusted, strict=True)]


def _samples_by_band(dataset: Dataset, entry: ModelEntry) -> Iterator[tuple[str, Samples]]:
    """Yield each band that the entry's features cover, with the views that lie wholly inside it."""
    job = dataset.job
    bands = [*job.bands]
    of_model = [each for each in entry.features or job.features if _labels(job, make_feature(each), bands)]
    if not of_model or (entry.bands and not set(entry.bands) & set(bands)):  # Only broadband is stored.
        return
    inputs = feature_table(job, of_model, bands, "recording")
    samples = dataset.samples(inputs, job.windows_of(entry)[0])
    for band in bands:
        if views := _views(job, inputs, samples.x, band):
            yield band, replace(samples, x=structured(views))


def _labels(job: Job, feature: Feature, bands: list[str]) -> set[str]:
    """Return a feature's labels that hold nothing from outside one of these bands."""
    broadband, edges = job.preprocess.band, [job.bands[band] for band in bands]
    if isinstance(feature, Binned):
        bins = feature.bins(broadband).items()
        return {label for label, (first, last) in bins for low, high in edges if low <= first and last <= high}
    inside = {label for band in bands for label in feature.labels_in_band(band, job.bands[band], broadband)}
    return inside - set(feature.labels_in_band("", (0, 0), broadband))


def _views(job: Job, inputs: ModelInput, x: NDArray[Any], band: str) -> dict[str, NDArray[Any]]:
    views = {}
    # Under within.use: views, the fields run through the features once for each level.
    for name, (position, entry) in zip(x.dtype.names or (), cycle(enumerate(inputs.features))):
        feature = make_feature(entry)
        inside = np.isin(list(inputs.labels(position)), list(_labels(job, feature, [band])))
        if inside.any():
            view = x[name][:, inside]
            # A spectrum that is normalised over all its bins would carry the other bands into this one.
            views[name] = view - feature.level(view) if isinstance(feature, Spectrum) else view
    return views


def _cross_validate(run: ScoredRun, dataset: Dataset, entry: ModelEntry, samples: Samples) -> Predictions:
    """Return a row for each unit and repeat, numbered as in the run's statistics."""
    job, splitter = dataset.job, make_splitter(dataset.job, "subject")
    spec = make_model_spec(job, entry.model_copy(update={"trials": 0, "select": None}))
    spec = replace(spec, microstates=None)  # They belong to no single band.
    (most_repeats, per_repeat), parts = splitter.grid(dataset.family_count, dataset.group_count), []
    for repeat, fold in np.ndindex(min(most_repeats, math.ceil(_ENOUGH_FOLDS / per_repeat)), per_repeat):
        outer = OuterFold("subject", repeat, fold, 0)
        train, test = (samples.take(np.flatnonzero(rows)) for rows in splitter.rows(dataset, samples, outer))
        context = make_context(job, entry, len(dataset.classes), splitter.seed(outer))
        search = NestedSearch(spec, train, context, groups=dataset.groups)
        list(search.run())
        place = np.full(len(test), repeat), np.full(len(test), fold)
        parts.append((*place, test.recording, test.labels, search.refit().predict(test)))
    repeats, folds, recording, true, predicted = map(np.concatenate, zip(*parts, strict=True))
    subject = np.searchsorted(run.main.subjects, dataset.recordings["subject"].to_numpy(str))[recording]
    unit = np.searchsorted(run.main.recordings, unit_names(job, dataset.recordings).to_numpy(str))[recording]
    return Predictions(repeats, folds, subject, true, predicted, unit if job.per_recording else None).per_unit()
