"""Predict from raw recordings with a model file, by the same steps that prepared its training data."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from gadray.cohort.discovery.single import single_source
from gadray.errors import GadrayError, InputError, RecordingError
from gadray.export.calibration import calibrate, conformal_radius
from gadray.export.model_file import damaged, read_model_file
from gadray.features import registry as features
from gadray.features.stage_versions import current_algorithms
from gadray.io import reader
from gadray.job.loading import with_reading_overrides
from gadray.job.schema import Job, ModelEntry
from gadray.keys import derive_seed
from gadray.models.inputs import band_signals, computed_with, model_input
from gadray.models.protocol import Context, Samples
from gadray.models.registry import MODELS
from gadray.preprocess.clean import clean
from gadray.preprocess.signal import CleanSignal, WindowSet
from gadray.preprocess.windows import cut
from gadray.stats.metrics import predicted_class
from gadray.validation.nested_search import Fitted

Location = str | os.PathLike[str]


def predict(
    model: Location,
    recordings: Location | Iterable[Location],
    *,
    coverage: float = 0.9,
    overrides: Iterable[str] = (),
) -> pd.DataFrame:
    """Predict the class or the continuous target of new recordings, as `gadray predict` does.

    Parameters
    ----------
    model : path
        A model file from `export_model`.
    recordings : path or iterable of paths
        The EEG files.
    coverage : float, default 0.9
        The probability that the interval around a continuous prediction holds the true value.
    overrides : iterable of str
        Settings that describe the files, as for --set, such as "data.scale=1000".

    Returns
    -------
    pandas.DataFrame
        One row per recording: `recording`, `predicted`, then `proba_<class>` for classes or `low`, `high` and
        `coverage` for a continuous target, then `windows`, `windows_dropped`, `flags` and `cautions`.

    Raises
    ------
    InputError
        If the model file or any of the recordings cannot be used.

    Examples
    --------
    >>> table = gadray.predict("severity.gadray", ["new/sub-101.edf", "new/sub-102.edf"])
    >>> table[["recording", "predicted", "low", "high"]]
    """
    predictor = Predictor(model, coverage, overrides)
    paths = [recordings] if isinstance(recordings, str | os.PathLike) else recordings
    return pd.DataFrame([predictor.score(path) for path in paths])


def model_context(job: Job, entry: ModelEntry, classes: int) -> Context:
    seed = derive_seed(job.seed, "export")
    return Context(classes, seed=seed, threads=entry.resources.cpu, rate_hz=job.preprocess.rate)


class Predictor:
    """A loaded model file."""

    def __init__(self, path: Location, coverage: float = 0.9, overrides: Iterable[str] = ()) -> None:
        if not 0 < coverage < 1:
            raise InputError(f"The coverage is {coverage:g}. Give a share between 0 and 1, such as 0.9.")
        content = read_model_file(Path(path))
        self.manifest = manifest = content.manifest
        self._job, self._coverage = with_reading_overrides(manifest.job, overrides), coverage
        try:
            (entry,) = self._job.models
            estimator_class = MODELS.load(entry.model)
            model = estimator_class.load(
                manifest.params, model_context(self._job, entry, len(manifest.classes)), content.files
            )
        except GadrayError as error:
            raise InputError(f"{path}: {error}") from error
        except Exception as error:
            raise damaged(Path(path), f"{type(error).__name__}: {error}") from error
        self._fitted = Fitted(model, None if manifest.columns is None else np.array(manifest.columns))
        self._inputs = model_input(self._job, entry, estimator_class)
        self.cautions = list(manifest.cautions)
        if manifest.algorithms != current_algorithms(entry.features or self._job.features):
            self.cautions.append("trained with another version of the preprocessing or features: train it again")

    def score(self, path: Location) -> dict[str, Any]:
        """Return one recording's row of `predict`."""
        signal, windows, predicted = self.predict_windows(path)
        manifest, mean = self.manifest, predicted.mean(axis=0)
        flags = [*signal.flags, *(f"interpolated {channel}" for channel in signal.repaired)]
        if len(predicted) < manifest.typical_windows / 2:
            flags.append("under half as many windows as a typical training recording")
        if windows.dropped > len(predicted):
            flags.append("most windows were dropped")
        if manifest.classes:
            probabilities = calibrate(mean, manifest.calibration)
            outcome: dict[str, Any] = {"predicted": manifest.classes[predicted_class(probabilities[None])[0]]}
            outcome |= {f"proba_{name}": float(p) for name, p in zip(manifest.classes, probabilities, strict=True)}
        else:
            radius = conformal_radius(np.array(manifest.calibration), manifest.subjects, self._coverage)
            outcome = {
                "predicted": float(mean),
                "low": mean - radius,
                "high": mean + radius,
                "coverage": self._coverage,
            }
            if math.isnan(radius):
                flags.append(f"{manifest.subjects} calibration subjects are too few for this coverage")
        quality = {"windows": len(predicted), "windows_dropped": windows.dropped, "flags": "; ".join(flags)}
        return {"recording": os.fspath(path), **outcome, **quality, "cautions": "; ".join(self.cautions)}

    def predict_windows(self, path: Location) -> tuple[CleanSignal, WindowSet, NDArray[np.float64]]:
        """Return a recording's clean signal, its kept windows, and the model's prediction for each window."""
        job, (seconds,) = self._job, self._job.windows.seconds
        try:
            with threadpool_limits(1):
                signal = clean(
                    reader.read_recording(single_source(os.fspath(path)), job.data), job.preprocess, job.seed
                )
                windows = cut(signal, seconds, job.windows.overlap, job.preprocess.reject_uv)
                if not len(windows.first):
                    raise RecordingError(
                        f"has no usable window of {seconds:g} s. Record for longer, or check its quality."
                    )
                x = self._model_input(signal, windows)
        except RecordingError as error:
            raise RecordingError(f"{path}: {error}") from error
        one = np.zeros(len(windows.first), dtype=np.int64)
        return signal, windows, self._fitted.predict(Samples(x, one, one))

    def _model_input(self, signal: CleanSignal, windows: WindowSet) -> NDArray[np.float32]:
        job, inputs = self._job, self._inputs
        if inputs.kind == "none":
            return np.empty((len(windows.first), 0), dtype=np.float32)
        values: list[dict[str, NDArray[np.float32]]] = [{} for _ in inputs.features]
        for bands in {computed_with(job, band) for band in inputs.bands}:
            signals = band_signals(job, signal, bands)
            if inputs.kind == "signal":
                return signals.epochs(windows, inputs.bands[0])
            for by_band, entry in zip(values, inputs.features, strict=True):
                computed = features.make_feature(entry).compute(signals, windows)
                by_band.update(zip(bands, computed.swapaxes(0, 1).astype(np.float32), strict=True))
        return inputs.assemble(values)
