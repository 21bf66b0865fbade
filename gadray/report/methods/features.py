"""The methods' phrases for features, and for the input that a model was given."""

from collections.abc import Iterable

from gadray.errors import InputError
from gadray.features.registry import make_feature
from gadray.job.schema import BROADBAND, FeatureEntry, Job
from gadray.report.wording import feature_name, hertz, listed


def short_name(entry: FeatureEntry) -> str:
    """Return the feature's name with the options that the job gave it."""
    options = ", ".join(f"{name} = {value}" for name, value in entry.options.items())
    return feature_name(entry.feature) + (f" ({options})" if options else "")


def define_feature(entry: FeatureEntry) -> str:
    """Return a phrase that names the feature's estimator. A plug-in may have none, or may not be installed here."""
    try:
        return make_feature(entry).describe() or short_name(entry)
    except InputError:
        return short_name(entry)


def in_bands(job: Job, bands: Iterable[str]) -> str:
    """Return "theta (4-8 Hz) and beta (13-30 Hz)"."""
    return listed(f"{band} ({hertz(job.band_edges[band])})" for band in bands)


def is_banded(job: Job, entry: FeatureEntry) -> bool:
    """Return whether the feature has a value for each of the job's bands, and not for bins or the whole spectrum."""
    try:
        labels = make_feature(entry).band_labels(job.bands, job.preprocess.band)
    except InputError:
        return True
    return any(label == band or label.startswith(f"{band} ") for band in job.bands for label in labels)


def signal_phrase(job: Job, band: str) -> str:
    kind = "broadband" if band == BROADBAND else f"{band}-band"
    return f"the {kind} signal ({hertz(job.band_edges[band])})"
