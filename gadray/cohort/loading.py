"""Loads a cohort's recording, or its header, from its file or from the simulator."""

from dataclasses import replace

from gadray.cohort.simulator.signal import RATE_HZ
from gadray.cohort.simulator.subjects import simulate_recording
from gadray.io.channel_matching import wanted_names
from gadray.io.reader import Header, inspect_recording, read_recording, samples_kept
from gadray.io.recording import Recording, Stretch
from gadray.io.sources import Source
from gadray.job.schema import Data


def load_recording(source: Source, data: Data) -> Recording:
    """Return the signal of data.channels in microvolts."""
    if source.simulated is None:
        return read_recording(source, data)
    recording = simulate_recording(source.simulated, wanted_names(data.channels))
    samples = samples_kept(recording.signal_uv.shape[1], recording.rate_hz, data.max_seconds)
    signal = recording.signal_uv[:, :samples] * data.scale
    return replace(recording, signal_uv=signal, stretches=(Stretch(0, samples, 0.0),))


def load_header(source: Source, data: Data) -> Header:
    """Return the recording's rate and length without reading its signal."""
    if source.simulated is None:
        return inspect_recording(source, data)
    wanted_names(data.channels)  # Refuses an electrode that is listed twice, as reading a file does.
    samples = samples_kept(round(source.simulated["seconds"] * RATE_HZ), RATE_HZ, data.max_seconds)
    return Header(RATE_HZ, samples / RATE_HZ, samples / RATE_HZ)
