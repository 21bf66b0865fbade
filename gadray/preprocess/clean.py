"""From a recording as it was read to the clean signal that windows are cut from."""

import numpy as np

from gadray.cohort.recording import Recording, Stretch
from gadray.job.schema import Preprocess
from gadray.preprocess.filters import band_pass, resample
from gadray.preprocess.signal import CleanSignal


def clean(recording: Recording, settings: Preprocess, seed: int) -> CleanSignal:
    parts, stretches, first = [], [], 0
    for stretch in recording.stretches:
        raw = np.nan_to_num(recording.signal_uv[:, stretch.first : stretch.stop])
        part = band_pass(resample(raw, recording.rate_hz, settings.rate), settings.band, settings.rate)
        parts.append(part)
        stretches.append(Stretch(first, first + part.shape[1], stretch.onset_s))
        first += part.shape[1]
    signal = np.concatenate(parts, axis=1)
    if settings.reference == "average":
        signal -= signal.mean(axis=0)
    return CleanSignal(
        signal.astype(np.float32), settings.rate, recording.channels, tuple(stretches), flags=recording.flags
    )
