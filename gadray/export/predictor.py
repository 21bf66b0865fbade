"""Predict from raw recordings with a model file, by the same steps that prepared its training data."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.cohort.tables.units import covariate_number
from gadray.errors import GadrayError, InputError, RecordingError, suggest
from gadray.export.loading import FittedApart, SavedFit
from gadray.export.model_file import CHECKSUMS_SINCE, Member, damaged, read_model_file, used_features
from gadray.export.new_recordings import Covariates, Location, NewRecording, find_people, find_recordings
from gadray.features.microstates import MICROSTATES, Peaks, parameters
from gadray.features.registry import current_algorithms
from gadray.io.electrodes import region, standard_name
from gadray.io.reader import read_recording
from gadray.io.recording import Acquisition
from gadray.io.sources import Source, is_mne_object
from gadray.job.loading import with_reading_overrides
from gadray.job.schema import Job
from gadray.models.inputs import ModelInput
from gadray.models.levels import combined
from gadray.models.protocol import Samples
from gadray.preprocess.clean import clean
from gadray.preprocess.summary import Summary, summarize
from gadray.preprocess.windows import CleanSignal, WindowSet, screen
from gadray.process_settings import limited_threads
from gadray.stats.calibration import calibrate, conformal_radius
from gadray.stats.metrics import predicted_class
from gadray.stats.out_of_distribution import MIN_SUBJECTS
from gadray.store.feature_means import distinct_features
from gadray.validation.fitted import Fitted


def predict(
    model: Location,
    recordings: Any,
    *,
    coverage: float = 0.9,
    overrides: Iterable[str] = (),
    covariates: Mapping[str, float | str] | None = None,
    skip_unusable: bool = False,
) -> pd.DataFrame:
    """Predict the class or the continuous target of new recordings, as `gadray predict` does.

    Parameters
    ----------
    model : path
        A model file from `export_model`.
    recordings : path, Raw or Epochs, or an iterable of them
        EEG files, MNE objects, or cohort folders, of which every recording is used. An object is one recording, is
        called ``recordings[position]`` in the result, and is not changed. A model of `within.use` change or views
        needs a person's set of recordings: a folder, a dictionary such as ``{"pre": ..., "post": ...}`` for each
        person, or one person's recordings in the order of the levels.
    coverage : float, default 0.9
        The share of people like the training subjects whose true value lies in their interval, for a continuous
        target. It is an average, and not the probability for one person or for those with extreme values.
    overrides : iterable of str
        Settings that describe the files or the folder, as for --set, such as "data.scale=1000".
    covariates : mapping of str to float or str, optional
        Values of the columns that the model adjusts for, such as ``{"age": 54}``. They hold for every recording whose
        cohort's table gives none.
    skip_unusable : bool, default False
        Leave out a recording that cannot be used, with a warning, instead of raising an error.

    Returns
    -------
    pandas.DataFrame
        One row per recording: `recording`, `subject` for a folder, `predicted`, then `proba_<class>` for classes or
        `low`, `high` and `coverage` for a continuous target, then `out_of_distribution`, `windows`,
        `windows_dropped`, `flags` and `cautions`. Do not trust a prediction whose `out_of_distribution` is True:
        `flags` says how the recording differs from the training recordings. It is missing if the model cannot check.

    Raises
    ------
    InputError
        If the model file or any of the recordings cannot be used.

    Examples
    --------
    >>> table = gadray.predict("severity.gadray", ["new/sub-101.edf", "new/sub-102.edf"])
    >>> table[["recording", "predicted", "low", "high", "out_of_distribution"]]
    """
    predictor = Predictor(model, coverage, overrides, covariates)
    rows, refused = predictor.score_all(as_list(recordings))
    if refused and not skip_unusable:
        raise RecordingError("\n".join(refused))
    for reason in refused:
        warnings.warn(reason, stacklevel=2)
    table = pd.DataFrame(rows)
    return table.astype({"out_of_distribution": "boolean"}) if rows and predictor.manifest.detector is None else table


def clean_recording(job: Job, source: Source) -> tuple[CleanSignal, Acquisition]:
    with limited_threads(1):
        raw = read_recording(source, job.data, job.preprocess.reference)
        return clean(raw, job.preprocess, job.seed), raw.acquisition


def as_list(recordings: Any) -> Iterable[Any]:
    is_one = isinstance(recordings, str | np.ndarray | Mapping) or is_mne_object(recordings)
    return recordings if isinstance(recordings, Iterable) and not is_one else [recordings]


def usable_windows(job: Job, signal: CleanSignal, seconds: float) -> WindowSet:
    screened = screen(signal, seconds, job.windows.overlap, job.preprocess.reject_uv)
    if not len(screened.kept.first):
        raise RecordingError(
            f"has no usable window of {seconds:g} s: {screened.why_none_is_kept()}. "
            "Check its quality and its unit (--set data.scale=...), or record for longer."
        )
    return screened.kept


def window_input(
    job: Job, inputs: ModelInput, signal: CleanSignal, seconds: float
) -> tuple[WindowSet, NDArray[Any], Peaks | None]:
    """Return a recording's usable windows of this length, a model's input for them, and any microstates' peaks."""
    windows = usable_windows(job, signal, seconds)
    with limited_threads(1):
        x, peaks = inputs.compute_with_peaks(job, signal, windows)
    if x.dtype.names is None and not np.isfinite(x).all():
        raise RecordingError("its features are not finite in some windows. Check its quality.")
    return windows, x, peaks


@dataclass(frozen=True)
class Examined:
    """One recording after cleaning."""

    recording: NewRecording
    signal: CleanSignal
    acquisition: Acquisition
    windows: WindowSet
    summary: Summary
    unfamiliar: str
    """How it differs from the training recordings, or an empty text."""


@dataclass(frozen=True)
class Scored:
    """One prediction, with what it was made from."""

    row: dict[str, Any]
    recordings: list[Examined]
    flags: list[str]
    """Of the row's flags, those that quote nothing from a file."""
    samples: Samples
    """The best member's input."""
    mean: NDArray[np.float64]
    """The members' mean prediction, before calibration."""


@dataclass(frozen=True)
class Refused:
    recording: NewRecording
    reason: str


@dataclass(frozen=True)
class _Loaded:
    member: Member
    fitted: Fitted | FittedApart
    inputs: ModelInput


class Predictor:
    """A loaded model file."""

    def __init__(
        self, path: Location, coverage: float = 0.9, overrides: Iterable[str] = (), covariates: Covariates | None = None
    ) -> None:
        if not 0 < coverage < 1:
            raise InputError(f"The coverage is {coverage:g}. Give a share between 0 and 1, such as 0.9.")
        self._path = Path(path)
        content = read_model_file(self._path)
        self.manifest = manifest = content.manifest
        self._job, self.coverage = with_reading_overrides(manifest.job, overrides), coverage
        self.norms = manifest.cohort.norms if manifest.cohort else None
        self._covariates, self._of_norms = dict(covariates or {}), self.norms.covariates if self.norms else []
        known = [*self._job.evaluation.adjusted_columns, *self._of_norms]
        for name in set(self._covariates) - set(known):
            fix = suggest(name, known) if known else "Leave it out."
            raise InputError(f"{path}: this model is not adjusted for '{name}'. {fix}")
        numeric = [*manifest.covariate_ranges, *(self.norms.norms.numeric_covariates if self.norms else [])]
        for name in self._covariates.keys() & numeric:
            if isinstance(text := self._covariates[name], str):
                with suppress(InputError):  # The adjustment refuses text, and takes an empty one as missing.
                    self._covariates[name] = covariate_number(text, name)
        saved = [SavedFit(manifest, *each) for each in zip(manifest.members, content.files, strict=True)]
        try:
            with self._using_the_file():
                self._members = [_Loaded(fit.member, fit.load(), fit.resolve().inputs) for fit in saved]
                algorithms = current_algorithms(used_features(self._job))
        except InputError as error:  # Such as a plug-in that is not installed.
            raise InputError(f"{self._path}: {str(error).removeprefix(f'{self._path}: ')}") from error
        self.cautions = list(manifest.cautions)
        if manifest.algorithms != algorithms:
            self.cautions.append("trained with another version of the preprocessing or features: train it again")
        if manifest.detector is None:
            cause = "an older gadray exported it" if self._is_format_1 else f"it had under {MIN_SUBJECTS} subjects"
            self.cautions.append(f"cannot check for recordings that are out of distribution, since {cause}")

    def score_all(self, locations: Iterable[Any]) -> tuple[list[dict[str, Any]], list[str]]:
        """Return the rows of `predict` for these files and folders, and a message for each unusable recording."""
        return rows_and_refusals(self.score_each(locations))

    def score_each(self, locations: Iterable[Any]) -> Iterator[Scored | Refused]:
        people = find_people(locations, self._job, self._of_norms)
        with_subjects = any(recordings[0].subject for recordings in people)
        for recordings in people:
            name = (
                "; ".join(f"{each.level}: {each.name}" for each in recordings) if recordings[1:] else recordings[0].name
            )
            names = {"recording": name} | ({"subject": recordings[0].subject} if with_subjects else {})
            try:
                scored = self._score(recordings)
                yield replace(scored, row=names | scored.row)
            except RecordingError as error:
                yield Refused(replace(recordings[0], name=name), str(error))

    def predict_windows(self, path: Location) -> tuple[CleanSignal, WindowSet, NDArray[np.float64]]:
        """Return a file's clean signal, and the best member's kept windows with its prediction for each."""
        (recording,) = find_recordings(path, self._job)
        signal, best = self._clean(recording)[0], self._members[0]
        (windows,), samples = self._samples(best, [signal], self._values(recording))
        return signal, windows, best.fitted.predict(samples)

    def contributions(self, scored: Scored, contrast: NDArray[np.float64]) -> pd.DataFrame | None:
        """Return the best member's `Model.contributions` as rows of feature, band, item and weight, if it has any."""
        best, channels = self._members[0], [standard_name(channel) for channel in self._job.data.channels]
        if best.inputs.kind in ("none", "signal"):
            return None
        table, summing = best.inputs.importance_rows(tuple(channels))
        places = [f"{band} {sorted(map(region, item.split('-')))}" for band, item in table[["band", "item"]].to_numpy()]
        groups = (summing.T @ pd.factorize(np.array(places))[0]).astype(np.intp)
        average = None if best.member.average is None else np.array(best.member.average)
        with self._using_the_file():
            values = best.fitted.contributions(scored.samples, contrast, average, groups)
        return None if values is None else best.inputs.importance_table(channels, values)

    def deviations(self, examined: Examined) -> tuple[pd.DataFrame, str] | None:
        """Return rows of feature, band, item and z, and why the norms may not hold. None if the file has none."""
        if (saved := self.norms) is None:
            return None
        job, inputs = self._job, distinct_features(self._job)
        with self._using_the_file():
            values = inputs.values(job, examined.signal, usable_windows(job, examined.signal, saved.window))
            table = pd.DataFrame(inputs.columns(examined.signal.channels), columns=["feature", "band", "item"])
            x = inputs.mean_row(values)
            if peaks := inputs.peaks(values):
                x[table["feature"] == MICROSTATES] = parameters(peaks, np.array(saved.maps))
            given = self._values(examined.recording, saved.covariates)
            for name in saved.norms.numeric_covariates:
                given[name] = pd.to_numeric(given[name], errors="coerce").astype(np.float64)
            (z,), (flag,) = saved.norms.deviations(x[None], given)
        return table.assign(z=z), flag

    @property
    def _is_format_1(self) -> bool:
        return self.manifest.gadray_model_format == 1

    @contextmanager
    def _using_the_file(self) -> Iterator[None]:
        """Turn the errors of a damaged fit, which may be of any kind, into one message."""
        try:
            yield
        except GadrayError, MemoryError:
            raise
        except Exception as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
            if self.manifest.gadray_model_format < CHECKSUMS_SINCE:
                raise damaged(self._path, cause) from error
            raise InputError(
                f"{self._path}: matches its checksums, but cannot be used ({cause}). Export it again with the "
                "versions of gadray and its libraries that are installed here."
            ) from error

    def _score(self, recordings: list[NewRecording]) -> Scored:
        signals, acquisitions = zip(*map(self._clean, recordings), strict=True)
        covariates, detector = self._values(recordings[0]), self.manifest.detector
        inputs = [self._samples(loaded, signals, covariates) for loaded in self._members]
        summaries = [summarize(signal, self._job.preprocess.band) for signal in signals]
        with self._using_the_file():
            predictions = [m.fitted.predict(samples) for m, (_, samples) in zip(self._members, inputs, strict=True)]
            reasons = [detector.reason(summary) if detector else "" for summary in summaries]
        mean = np.mean([predicted.mean(axis=0) for predicted in predictions], axis=0)
        parts = [
            Examined(*each)
            for each in zip(recordings, signals, acquisitions, inputs[0][0], summaries, reasons, strict=True)
        ]

        def of_each(find: Callable[[Examined], list[str]]) -> list[str]:
            return [f"{part.recording.level}: " * (len(parts) > 1) + flag for part in parts for flag in find(part)]

        outcome, flags = self._outcome(mean), [*of_each(self._signal_flags), *self._covariate_flags(covariates)]
        if math.isnan(outcome.get("low", 0)):
            flags.append(f"{self.manifest.subjects} calibration subjects are too few for this coverage")
        unfamiliar = of_each(lambda part: [f"out of distribution: {part.unfamiliar}"] * bool(part.unfamiliar))
        row = outcome | {
            "out_of_distribution": bool(unfamiliar) if detector else None,
            "windows": sum(len(part.windows.first) for part in parts),
            "windows_dropped": sum(part.windows.dropped for part in parts),
            "flags": "; ".join([*unfamiliar, *flags, *of_each(lambda part: self._file_flags(part, quoted=True))]),
            "cautions": "; ".join(self.cautions),
        }
        return Scored(
            row, parts, flags + of_each(lambda part: self._file_flags(part, quoted=False)), inputs[0][1], mean
        )

    def _clean(self, recording: NewRecording) -> tuple[CleanSignal, Acquisition]:
        if recording.source is None:
            raise RecordingError(recording.reason)
        return clean_recording(self._job, recording.source)

    def _values(self, recording: NewRecording, names: Sequence[str] | None = None) -> dict[str, NDArray[Any]]:
        """Return the recording's value in each adjusted column, as an array of one. Empty text is a missing value."""
        known = self._covariates | {name: value for name, value in recording.columns.items() if value is not None}
        names = self._job.evaluation.adjusted_columns if names is None else names
        return {name: np.array([known.get(name, "")]) for name in names}

    def _samples(
        self, loaded: _Loaded, signals: Sequence[CleanSignal], covariates: Mapping[str, NDArray[Any]]
    ) -> tuple[Sequence[WindowSet], Samples]:
        """Return the kept windows of each of a person's signals, and a member's input from them."""
        job = self._job
        with self._using_the_file():
            found = [window_input(job, loaded.inputs, signal, loaded.member.window) for signal in signals]
            windows, parts, peaks = zip(*found, strict=True)
            x = combined(job.within, parts) if job.within else parts[0]
        one, own = np.zeros(len(x), dtype=np.int64), np.empty(1, dtype=object)
        own[0] = peaks
        values = {name: value[one] for name, value in covariates.items()}
        return windows, Samples(x, one, one, covariates=values, peaks=own[one] if loaded.inputs.microstates else None)

    def _outcome(self, mean: NDArray[np.float64]) -> dict[str, Any]:
        """Return the columns of the prediction itself, from the mean over windows and members."""
        manifest = self.manifest
        if not manifest.classes:
            assert manifest.job.target
            ends = manifest.job.target.range or (-math.inf, math.inf)
            value = float(np.clip(mean, *ends))
            radius = conformal_radius(np.array(manifest.calibration), manifest.subjects, self.coverage)
            low, high = np.clip([value - radius, value + radius], *ends).tolist()
            return {"predicted": value, "low": low, "high": high, "coverage": self.coverage}
        probabilities = calibrate(mean, manifest.calibration)
        # The run evaluated the decision before calibration, which brings the classes' shares back in.
        decisive = probabilities if self._is_format_1 else mean
        return {"predicted": manifest.classes[predicted_class(decisive[None])[0]]} | {
            f"proba_{name}": float(p) for name, p in zip(manifest.classes, probabilities, strict=True)
        }

    def _signal_flags(self, part: Examined) -> list[str]:
        flags = [*part.signal.flags, *(f"interpolated {channel}" for channel in part.signal.repaired)]
        if len(part.windows.first) < self._members[0].member.typical_windows / 2:
            flags.append("under half as many windows as a typical training recording")
        if part.windows.dropped > len(part.windows.first):
            flags.append("most windows were dropped")
        return flags

    def _file_flags(self, part: Examined, quoted: bool) -> list[str]:
        """Return the flags on what the file states, with or without its own words."""
        flags, blocks, reference = [], part.acquisition.blocks, part.acquisition.reference
        if len(blocks) > 1:
            flags.append(f"mixes the conditions {', '.join(blocks)}" if quoted else "mixes several conditions")
        trained = self.manifest.references
        if self._job.preprocess.reference == "keep" and trained and reference not in ("", *trained):
            in_full = f"names the reference {reference}, and the training files {' or '.join(trained)}"
            flags.append(in_full if quoted else "names another reference than the training files")
        return flags

    def _covariate_flags(self, covariates: Mapping[str, NDArray[Any]]) -> list[str]:
        with self._using_the_file():
            flags = [flag for loaded in self._members for flag in loaded.fitted.cautions(covariates)]
        for name, (least, greatest) in self.manifest.covariate_ranges.items():
            (value,) = pd.to_numeric(covariates[name], errors="coerce")
            if value < least or value > greatest:
                flags.append(f"{name} is {value:g}, outside the training range of {least:g} to {greatest:g}")
        return list(dict.fromkeys(flags))


def rows_and_refusals(outcomes: Iterable[Scored | Refused]) -> tuple[list[dict[str, Any]], list[str]]:
    rows, refused = [], []
    for outcome in outcomes:
        if isinstance(outcome, Scored):
            rows.append(outcome.row)
        else:
            refused.append(f"{outcome.recording.name}: {outcome.reason}")
    return rows, refused
