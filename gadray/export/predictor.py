"""Predict from raw recordings with a model file, by the same steps that prepared its training data."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from gadray.cohort.tables.units import covariate_number
from gadray.errors import GadrayError, InputError, RecordingError, suggest
from gadray.export.loading import FittedApart, SavedFit
from gadray.export.model_file import CHECKSUMS_SINCE, Member, damaged, read_model_file, used_features
from gadray.export.new_recordings import Covariates, Location, NewRecording, find_recordings
from gadray.features.registry import current_algorithms
from gadray.io.reader import read_recording
from gadray.io.recording import Acquisition
from gadray.io.sources import Source, is_mne_object
from gadray.job.loading import with_reading_overrides
from gadray.job.schema import Job
from gadray.models.inputs import ModelInput
from gadray.models.protocol import Samples
from gadray.preprocess.clean import clean
from gadray.preprocess.summary import summarize
from gadray.preprocess.windows import CleanSignal, WindowSet, screen
from gadray.stats.calibration import calibrate, conformal_radius
from gadray.stats.metrics import predicted_class
from gadray.stats.out_of_distribution import MIN_SUBJECTS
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
        called ``recordings[position]`` in the result, and is not changed.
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
    is_one = (
        isinstance(recordings, str | np.ndarray) or is_mne_object(recordings) or not isinstance(recordings, Iterable)
    )
    rows, refused = predictor.score_all([recordings] if is_one else recordings)
    if refused and not skip_unusable:
        raise RecordingError("\n".join(refused))
    for reason in refused:
        warnings.warn(reason, stacklevel=2)
    table = pd.DataFrame(rows)
    return table.astype({"out_of_distribution": "boolean"}) if rows and predictor.manifest.detector is None else table


def clean_recording(job: Job, source: Source) -> tuple[CleanSignal, Acquisition]:
    with threadpool_limits(1):
        raw = read_recording(source, job.data, job.preprocess.reference)
        return clean(raw, job.preprocess, job.seed), raw.acquisition


def window_input(job: Job, inputs: ModelInput, signal: CleanSignal, seconds: float) -> tuple[WindowSet, NDArray[Any]]:
    """Return a recording's usable windows of this length, and a model's input for them."""
    screened = screen(signal, seconds, job.windows.overlap, job.preprocess.reject_uv)
    if not len(screened.kept.first):
        raise RecordingError(
            f"has no usable window of {seconds:g} s: {screened.why_none_is_kept()}. "
            "Check its quality and its unit (--set data.scale=...), or record for longer."
        )
    with threadpool_limits(1):
        x = inputs.compute(job, signal, screened.kept)
    if x.dtype.names is None and not np.isfinite(x).all():
        raise RecordingError("its features are not finite in some windows. Check its quality.")
    return screened.kept, x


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
        self._job, self._coverage = with_reading_overrides(manifest.job, overrides), coverage
        self._covariates, adjusted = dict(covariates or {}), self._job.evaluation.adjusted_columns
        for name in set(self._covariates) - set(adjusted):
            fix = suggest(name, adjusted) if adjusted else "Leave it out."
            raise InputError(f"{path}: this model is not adjusted for '{name}'. {fix}")
        for name in self._covariates.keys() & manifest.covariate_ranges.keys():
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
        recordings = [found for at, place in enumerate(locations) for found in find_recordings(place, self._job, at)]
        with_subjects = any(recording.subject for recording in recordings)
        rows, refused = [], []
        for recording in recordings:
            names = {"recording": recording.name} | ({"subject": recording.subject} if with_subjects else {})
            try:
                rows.append(names | self._score(recording))
            except RecordingError as error:
                refused.append(f"{recording.name}: {error}")
        return rows, refused

    def predict_windows(self, path: Location) -> tuple[CleanSignal, WindowSet, NDArray[np.float64]]:
        """Return a file's clean signal, and the best member's kept windows with its prediction for each."""
        (recording,) = find_recordings(path, self._job)
        signal, _ = self._clean(recording)
        return signal, *self._predict(self._members[0], signal, self._values(recording))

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

    def _score(self, recording: NewRecording) -> dict[str, Any]:
        (signal, acquisition), covariates = self._clean(recording), self._values(recording)
        predictions = [self._predict(loaded, signal, covariates) for loaded in self._members]
        outcome = self._outcome(np.mean([predicted.mean(axis=0) for _, predicted in predictions], axis=0))
        windows, detector = predictions[0][0], self.manifest.detector
        summary = summarize(signal, self._job.preprocess.band)
        with self._using_the_file():
            unfamiliar = detector.reason(summary) if detector else ""

        flags = [f"out of distribution: {unfamiliar}"] if unfamiliar else []
        flags += self._flags(signal, acquisition, windows, covariates)
        if math.isnan(outcome.get("low", 0)):
            flags.append(f"{self.manifest.subjects} calibration subjects are too few for this coverage")
        return outcome | {
            "out_of_distribution": bool(unfamiliar) if detector else None,
            "windows": len(windows.first),
            "windows_dropped": windows.dropped,
            "flags": "; ".join(flags),
            "cautions": "; ".join(self.cautions),
        }

    def _clean(self, recording: NewRecording) -> tuple[CleanSignal, Acquisition]:
        if recording.source is None:
            raise RecordingError(recording.reason)
        return clean_recording(self._job, recording.source)

    def _values(self, recording: NewRecording) -> dict[str, NDArray[Any]]:
        """Return the recording's value in each adjusted column, as an array of one. Empty text is a missing value."""
        known = self._covariates | {name: value for name, value in recording.columns.items() if value is not None}
        return {name: np.array([known.get(name, "")]) for name in self._job.evaluation.adjusted_columns}

    def _predict(
        self, loaded: _Loaded, signal: CleanSignal, covariates: Mapping[str, NDArray[Any]]
    ) -> tuple[WindowSet, NDArray[np.float64]]:
        with self._using_the_file():
            windows, x = window_input(self._job, loaded.inputs, signal, loaded.member.window)
            one = np.zeros(len(x), dtype=np.int64)
            values = {name: value[one] for name, value in covariates.items()}
            return windows, loaded.fitted.predict(Samples(x, one, one, covariates=values))

    def _outcome(self, mean: NDArray[np.float64]) -> dict[str, Any]:
        """Return the columns of the prediction itself, from the mean over windows and members."""
        manifest = self.manifest
        if not manifest.classes:
            assert manifest.job.target
            ends = manifest.job.target.range or (-math.inf, math.inf)
            value = float(np.clip(mean, *ends))
            radius = conformal_radius(np.array(manifest.calibration), manifest.subjects, self._coverage)
            low, high = np.clip([value - radius, value + radius], *ends).tolist()
            return {"predicted": value, "low": low, "high": high, "coverage": self._coverage}
        probabilities = calibrate(mean, manifest.calibration)
        # The run evaluated the decision before calibration, which brings the classes' shares back in.
        decisive = probabilities if self._is_format_1 else mean
        return {"predicted": manifest.classes[predicted_class(decisive[None])[0]]} | {
            f"proba_{name}": float(p) for name, p in zip(manifest.classes, probabilities, strict=True)
        }

    def _flags(
        self, signal: CleanSignal, acquisition: Acquisition, windows: WindowSet, covariates: Mapping[str, NDArray[Any]]
    ) -> list[str]:
        flags = [*signal.flags, *(f"interpolated {channel}" for channel in signal.repaired)]
        if len(windows.first) < self._members[0].member.typical_windows / 2:
            flags.append("under half as many windows as a typical training recording")
        if windows.dropped > len(windows.first):
            flags.append("most windows were dropped")
        if len(acquisition.blocks) > 1:
            flags.append(f"mixes the conditions {', '.join(acquisition.blocks)}")
        trained = self.manifest.references
        if self._job.preprocess.reference == "keep" and trained and acquisition.reference not in ("", *trained):
            flags.append(f"names the reference {acquisition.reference}, and the training files {' or '.join(trained)}")
        with self._using_the_file():
            flags += [flag for loaded in self._members for flag in loaded.fitted.cautions(covariates)]
        for name, (least, greatest) in self.manifest.covariate_ranges.items():
            (value,) = pd.to_numeric(covariates[name], errors="coerce")
            if value < least or value > greatest:
                flags.append(f"{name} is {value:g}, outside the training range of {least:g} to {greatest:g}")
        return list(dict.fromkeys(flags))
