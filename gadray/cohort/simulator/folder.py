"""Writes a simulated cohort as a folder of EDF files with a participants table."""

from collections.abc import Callable, Sequence
from pathlib import Path

import edfio

from gadray.cohort.simulator.subjects import group_seconds, simulate_recording, simulated_source, simulated_table
from gadray.errors import InputError
from gadray.io.electrodes import standard_name
from gadray.io.recording import Recording
from gadray.job.schema import Simulate


def write_cohort(
    folder: Path,
    spec: Simulate,
    seed: int,
    channels: Sequence[str],
    on_written: Callable[[Path], None] = lambda path: None,
) -> None:
    """Write the cohort to a new or empty folder. On failure or interruption, remove the files written so far."""
    table = simulated_table(spec, seed).assign(simulated="yes")
    _check(folder, spec, seed, channels)
    written: list[Path] = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        names = table["participant_id"]
        if spec.visits > 1:
            names = names + "_" + table["session_id"] + "_task-rest_eeg"
        for row, name in enumerate(names):
            recording = simulate_recording(simulated_source(spec, seed, row).simulated or {}, channels)
            _create(folder / f"{name}.edf", _edf(recording).to_bytes(), written)
            on_written(written[-1])
        text = table.to_csv(sep="\t", index=False, lineterminator="\n")
        _create(folder / "participants.tsv", text.encode(), written)
    except BaseException as error:
        for path in written:
            path.unlink(missing_ok=True)
        if isinstance(error, OSError):
            raise _unwritable(folder, error) from error
        raise


def _check(folder: Path, spec: Simulate, seed: int, channels: Sequence[str]) -> None:
    for seconds in group_seconds(spec).values():
        if not float(seconds).is_integer():
            raise InputError(f"EDF files hold whole seconds, not {seconds:g}. Round the length.")
    names = [standard_name(label) for label in channels]
    if len(names) < 2 or len(set(names)) < len(names):
        raise InputError("List two or more electrodes, each once. T3 to T6 are T7, T8, P7 and P8.")
    # One second of signal finds unknown electrodes before the folder is made.
    simulate_recording(simulated_source(spec.model_copy(update={"seconds": 1}), seed, 0).simulated or {}, names)
    try:
        # Beside real recordings, simulated ones could be taken for real, even if no name clashes.
        taken = folder.exists() and (not folder.is_dir() or any(folder.iterdir()))
    except OSError as error:
        raise _unwritable(folder, error) from error
    if taken:
        raise InputError(f"{folder} exists and is not an empty folder. Choose a new one: nothing is overwritten.")


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"{folder} cannot be written: {error.strerror or error}. Choose another folder.")


def _create(path: Path, content: bytes, written: list[Path]) -> None:
    with path.open("xb") as file:
        written.append(path)
        file.write(content)


def _edf(recording: Recording) -> edfio.Edf:
    signals = [
        edfio.EdfSignal(row, recording.rate_hz, label=f"EEG {name}", physical_dimension="uV")
        for name, row in zip(recording.channels, recording.signal_uv, strict=True)
    ]
    return edfio.Edf(signals, recording=edfio.Recording(equipment_code="gadray_simulated"))
