"""The features by name, the versions that an exported model needs, and the warning of windows too short for them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module

from gadray import preprocess
from gadray.errors import InputError, suggest
from gadray.features.bands import Edges
from gadray.features.protocol import Feature
from gadray.io import reader
from gadray.job.schema import FeatureEntry, Job
from gadray.plugins import Registry

VERSION = 1
"""Part of every stored feature's key. Raise it when a change to any built-in feature alters its values."""

FEATURES = Registry(
    kind="feature",
    group="gadray.features",
    built_in={
        "pli": "gadray.features.pli:PLI",
        "relative_power": "gadray.features.power:RelativePower",
        "absolute_power": "gadray.features.power:AbsolutePower",
        "fuzzy_entropy": "gadray.features.fuzzy_entropy:FuzzyEntropy",
        "covariance": "gadray.features.covariance:Covariance",
        "power_share": "gadray.features.power:PowerShare",
        "asymmetry": "gadray.features.power:Asymmetry",
        "spectrum": "gadray.features.spectra:Spectrum",
        "cross_spectrum": "gadray.features.spectra:CrossSpectrum",
        "aperiodic": "gadray.features.aperiodic:Aperiodic",
        "alpha_peak": "gadray.features.aperiodic:AlphaPeak",
        "wpli": "gadray.features.connectivity:WeightedPLI",
        "coherence": "gadray.features.connectivity:Coherence",
        "imaginary_coherence": "gadray.features.connectivity:ImaginaryCoherence",
        "plv": "gadray.features.connectivity:PhaseLockingValue",
        "envelope_correlation": "gadray.features.connectivity:EnvelopeCorrelation",
        "graph": "gadray.features.graph:Graph",
        "lempel_ziv": "gadray.features.lempel_ziv:LempelZiv",
        "microstates": "gadray.features.microstates:Microstates",
    },
)

_AXES = (("channel",), ("pair",), ("channel", "channel_2"))


def make_feature(entry: FeatureEntry) -> Feature:
    name = entry.feature
    feature_class = FEATURES.load(name)
    is_feature = isinstance(feature_class, type) and issubclass(feature_class, Feature)
    if not (is_feature and (feature_class.axes in _AXES or is_microstates(entry))):
        raise InputError(
            f"The feature '{name}' must be a subclass of gadray.Feature whose axes are "
            f"one of {', '.join(map(str, _AXES))}. Repair its package."
        )
    known = [*feature_class.defaults, *feature_class.later_defaults]
    for option in entry.options:
        if option not in known:
            raise InputError(f"features: {name} has no option '{option}'. {suggest(option, known)}")
    try:
        return feature_class(entry.options)
    except ValueError as error:
        raise InputError(f"features: {name}: {error}") from error


def is_microstates(entry: FeatureEntry) -> bool:
    """Return whether this is the built-in feature, and no older plug-in of that name."""
    return entry.feature == "microstates" and FEATURES.is_built_in(entry.feature)


def revision(entry: FeatureEntry) -> str:
    """Return what a plug-in adds to a feature's key, also where `graph` is computed from one. Otherwise empty."""
    if entry.feature == "graph" and not FEATURES.revision("graph") and "of" in entry.options:
        make_feature(entry)  # Refuses an `of` that names no feature.
        entry = FeatureEntry.model_validate(entry.options["of"])
    return FEATURES.revision(entry.feature)


def warm_up(features: Iterable[FeatureEntry]) -> None:
    """Compile the kernels into Numba's cache on disk, so that workers only load them."""
    import_module("gadray.preprocess.filter_kernel")
    for entry in features:
        make_feature(entry).warm_up()


_FEWEST_CYCLES = 5


def short_window_notes(job: Job) -> list[str]:
    """Return `few_cycles_notes`, unless all of the job's features come from a Fourier spectrum."""
    if job.all_features and not any(make_feature(entry).filters_bands for entry in job.all_features):
        return []
    return few_cycles_notes(job.windows.seconds, job.bands)


def few_cycles_notes(windows_seconds: Sequence[float], bands: Mapping[str, Edges]) -> list[str]:
    """Return a warning for each band whose lowest frequency completes under five cycles in some window."""
    notes = []
    for name, (low_hz, _) in bands.items():
        if short := sorted(seconds for seconds in windows_seconds if seconds * low_hz < _FEWEST_CYCLES):
            notes.append(
                f"Windows of {', '.join(f'{seconds:g}' for seconds in short)} s hold under {_FEWEST_CYCLES} "
                f"cycles of {name} at {low_hz:g} Hz, so its features are noisy and its connectivity is inflated. "
                f"That band needs {math.ceil(100 * _FEWEST_CYCLES / low_hz) / 100:g} s."
            )
    return notes


StageVersions = dict[str, int | str]


def current_algorithms(features: Iterable[FeatureEntry]) -> StageVersions:
    """Return the version of each built-in stage, and the revision of each plug-in feature."""
    built_in: StageVersions = {"reading": reader.VERSION, "preprocess": preprocess.VERSION, "features": VERSION}
    return built_in | {entry.feature: revision(entry) for entry in features if revision(entry)}
