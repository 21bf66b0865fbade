"""Reading through MNE: FIF, Nihon Kohden and the rarer formats."""

import bisect
import contextlib
import functools
import hashlib
import io
import itertools
import logging
import math
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import NDArray

from gadray.errors import RecordingError
from gadray.io.filters import stated
from gadray.io.formats.contents import (
    Annotation,
    Break,
    Channel,
    OpenFile,
    check_channel_count,
    check_claimed_size,
    check_rate,
    check_sample_count,
    epochs_of,
    is_boundary,
    truncation_flags,
)
from gadray.io.formats.file_access import base_name, header_text, setting, suffix_of
from gadray.io.formats.vendor_fields import neuroscan_layout, open_ant, persyst_pauses

_BLOCK_VALUES = 2**22
_GDF_NEW_SEGMENT = str(0x7FFE)
_SIGNS_OF_TRUNCATION = ("Invalid tag", "Split raw file", "truncated")


@contextlib.contextmanager
def open_with_mne(path: str, companions: Sequence[str]) -> Iterator[OpenFile]:
    """Open a recording with MNE's reader for its format, which can reach no file but its companions."""
    with _silenced() as caught, _staged(path, companions) as staged:
        try:
            opened = _open(staged)
        except (ImportError, RuntimeError) as error:
            # MNE reports a missing optional package as a RuntimeError that says how to install it.
            advice = re.search(r"pip install (?:-U )?([\w-]+)", str(error))
            package = advice[1] if advice else getattr(error, "name", None)
            if package is None:
                raise
            raise RecordingError(
                f"MNE needs another package for this format. Run pip install {package}, or export EDF."
            ) from None
        if any(sign in str(warning.message) for warning in caught for sign in _SIGNS_OF_TRUNCATION):
            opened = replace(opened, flags=opened.flags or ("truncated: its end is missing",))
        yield opened


@contextlib.contextmanager
def _silenced() -> Iterator[list[warnings.WarningMessage]]:
    """Collect MNE's warnings and drop its log, which quotes file headers."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("mne")
    logger.addFilter(drop)
    try:
        with (
            mne.use_log_level("warning"),
            warnings.catch_warnings(record=True, action="always") as caught,
            contextlib.redirect_stdout(io.StringIO()),
        ):
            yield caught
    finally:
        logger.removeFilter(drop)


@contextlib.contextmanager
def _staged(path: str, companions: Sequence[str]) -> Iterator[Path]:
    """Link the recording and its companions into an empty folder, in the letter case that MNE looks for.

    Ordinary accounts on Windows cannot make links. There the files are read where they are if they have the right
    names, and are otherwise copied.
    """
    suffix, original = suffix_of(path), Path(path).absolute()
    stem = "recording" if suffix == ".mff" else original.name[: -len(suffix)]
    files = {_staged_name(path, Path(other).name, stem): Path(other).absolute() for other in companions}
    files[f"{stem}.mff/signal1.bin" if suffix == ".mff" else stem + suffix] = original
    with tempfile.TemporaryDirectory(prefix="gadray-", ignore_cleanup_errors=True) as folder:
        staged = Path(folder, stem + suffix)
        if suffix == ".mff":
            staged.mkdir()
        try:
            for name, target in files.items():
                Path(folder, name).symlink_to(target)
                if not Path(folder, name).exists():
                    raise FileNotFoundError  # Wine reports success, and makes nothing.
        except OSError:
            in_place = original.parent if suffix == ".mff" else original
            if in_place.name.endswith(suffix) and all(
                (own := original.with_name(Path(name).name)).exists() and own.samefile(target)
                for name, target in files.items()
            ):
                staged = in_place
            else:
                for name, target in files.items():
                    Path(folder, name).unlink(missing_ok=True)
                    shutil.copyfile(target, Path(folder, name))
        yield staged


def _staged_name(path: str, companion: str, stem: str) -> str:
    match suffix_of(path):
        case ".mff":
            return f"{stem}.mff/{companion}"
        case ".lay":
            return base_name(setting(header_text(path), "File")) or companion
        case ".fif" | ".fif.gz":
            return companion
        case ".eeg":
            return stem + companion[len(stem) :].upper()
    return stem + companion[len(stem) :].lower()


def _open(path: Path) -> OpenFile:
    suffix = suffix_of(path.name)
    if suffix in (".fif", ".fif.gz"):
        try:
            raw = mne.io.read_raw_fif(path, on_split_missing="warn")
        except ValueError:
            epochs = mne.read_epochs(path, proj=False, preload=False)
            return replace(_from_epochs(epochs), reference=_apply_reference(epochs), cleaned=True)
    elif suffix == ".eeg":
        raw = mne.io.read_raw_nihon(path, encoding="latin-1")
    elif suffix == ".cnt":
        # Two makers use .cnt. Left to try both, MNE hides that ANT's needs another package.
        with path.open("rb") as file:
            by_ant = file.read(4) in (b"RIFF", b"RF64")
        return open_ant(path) if by_ant else _open_neuroscan(path)
    elif suffix == ".raw":
        raw = mne.io.read_raw_egi(path)
    else:
        raw = mne.io.read_raw(path)
    if any(name is not None and not _is_beside(Path(name), path) for name in raw.filenames):
        raise RecordingError("it continues in a file outside its folder. Save it again as one file.")
    opened = _from_raw(raw)
    if suffix in (".fif", ".fif.gz"):
        annotations = (*_lost_first_marks(path, raw), *opened.annotations)
        return replace(opened, annotations=annotations, reference=_apply_reference(raw), cleaned=True)
    if suffix == ".lay":
        return replace(opened, breaks=persyst_pauses(header_text(str(path)), raw.info["sfreq"]))
    if suffix == ".gdf":
        restarts = (Break(each.onset_s) for each in opened.annotations if each.text == _GDF_NEW_SEGMENT)
        return replace(opened, breaks=tuple(restarts))
    return opened


def _lost_first_marks(path: Path, raw: Any) -> list[Annotation]:
    """Return the marks at a cropped file's first sample. MNE drops those that rounding puts just before it."""
    try:
        marks = mne.read_annotations(path) if raw.first_samp else ()
    except OSError:  # It has none.
        return []
    early = [mark for mark in marks if -0.5 < (mark["onset"] - raw.first_time) * raw.info["sfreq"] < 0]
    return [Annotation(0.0, 0.0, str(mark["description"])) for mark in early if not mark["duration"]]


def _is_beside(file: Path, recording: Path) -> bool:
    """Return whether a file that MNE reads is in the recording's folder, or is what a link there leads to."""
    folder = recording if recording.is_dir() else recording.parent
    return file == recording or any(other.resolve() == file.resolve() for other in folder.iterdir())


def open_object(recording: Any) -> OpenFile:
    """Return an MNE Raw or Epochs object as if it had been saved as FIF. The object is not changed."""
    with _silenced():
        is_raw = isinstance(recording, mne.io.BaseRaw)
        if not all(each["active"] for each in recording.info["projs"]) or not (is_raw or recording.preload):
            recording = recording.copy()  # Applying a projector changes it, and so does the first reading of epochs.
        if not is_raw and not len(recording.load_data()):
            raise RecordingError("it has no epochs left. Leave it out, or reject fewer.")
        reference = _apply_reference(recording)
        return replace(_from_raw(recording) if is_raw else _from_epochs(recording), reference=reference, cleaned=True)


def object_hash(recording: Any) -> str:
    """Return a hash of all that is read from an MNE object, so that changing it in place changes the hash."""
    opened = open_object(recording)
    content = hashlib.sha256(repr(replace(opened, read=None)).encode())  # type: ignore[arg-type]
    with _silenced():
        content.update(np.ascontiguousarray(opened.read(range(len(opened.channels)), opened.channels[0].samples)).data)
    return content.hexdigest()


def _apply_reference(recording: Any) -> str:
    """Apply a FIF file's average-reference projector, and no other. Return 'average' if it has one, else ''."""
    projectors = recording.info["projs"]
    is_reference = [
        each["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF or re.fullmatch("Average .* reference", each["desc"])
        for each in projectors
    ]
    pending = [index for index, each in enumerate(projectors) if not each["active"]]
    if any(is_reference[index] for index in pending):
        if others := [index for index in pending if not is_reference[index]]:
            recording.del_proj(others)
        recording.apply_proj()
    return "average" if any(is_reference) else ""


def _open_neuroscan(path: Path) -> OpenFile:
    layout = neuroscan_layout(path)
    if not mne.utils.check_version("mne", "1.12"):  # Earlier ones trust the header's sample count, which may be wrong.
        raise RecordingError("reading Neuroscan files needs MNE 1.12 or later. Run: pip install --upgrade mne")
    data_format = "int16" if layout.sample_bytes == 2 else "int32"
    raw = mne.io.read_raw_cnt(path, data_format=data_format, recompute_n_samples=not layout.count_fits)
    opened = _from_raw(raw)
    return replace(
        opened,
        breaks=tuple(Break(sample / raw.info["sfreq"]) for sample in layout.restarts),
        annotations=tuple(each for each in opened.annotations if each.text != "0"),  # Events that are no stimuli.
        flags=opened.flags + layout.flags,
    )


def _from_raw(raw: Any) -> OpenFile:
    rate_hz, promised = _checked_rate(raw.info, int(raw.n_times)), int(raw.n_times)
    # MNE times annotations from the start of the acquisition, of which a FIF file may hold a later part.
    onsets = (raw.annotations.onset - raw.first_time) * rate_hz
    marks = raw.annotations
    annotations = tuple(
        # Nihon Kohden's boundaries come half a sample early.
        Annotation((onset if duration_s else math.ceil(onset - 0.25)) / rate_hz, duration_s, str(text), tuple(labels))
        for onset, duration_s, text, labels in zip(
            onsets, marks.duration, marks.description, marks.ch_names, strict=True
        )
    )
    samples = promised
    if not _is_readable(raw, promised - 1):
        samples = bisect.bisect_left(range(promised), True, key=lambda sample: not _is_readable(raw, sample))
    boundaries = [round(each.onset_s * rate_hz) for each in annotations if is_boundary(each.text)]
    read = functools.partial(_read_microvolts, raw, boundaries)
    flags = truncation_flags(samples, promised)
    return OpenFile(_channels(raw.info, samples), read, (), annotations, _year(raw.info), flags)


def _from_epochs(epochs: Any) -> OpenFile:
    length = len(epochs.times)
    samples = len(epochs.events) * length
    rate_hz = _checked_rate(epochs.info, samples)
    check_sample_count(length * epochs.info["nchan"])

    def read(indices: Sequence[int], kept: int) -> NDArray[np.float64]:
        values = epochs.get_data(picks=list(indices), item=slice(math.ceil(kept / length)))
        return np.hstack(values)[:, :kept] * 1e6

    # Events count samples at the rate from before any resampling.
    origins = epochs.events[:, 0] * rate_hz / float(np.squeeze(getattr(epochs, "_raw_sfreq", rate_hz)))
    cut = epochs_of([length] * len(origins), origins.tolist())
    # Epochs are named by their event. MNE names those of fixed length '1'.
    names = {code: name for name, code in epochs.event_id.items()}
    annotations = tuple(
        Annotation(index * length / rate_hz, length / rate_hz, names.get(code, str(code)))
        for index, code in enumerate(epochs.events[:, 2].tolist())
    )
    return OpenFile(_channels(epochs.info, samples), read, (), annotations, _year(epochs.info), epochs=cut)


def _checked_rate(info: Any, samples: int) -> float:
    check_channel_count(info["nchan"])
    check_rate(info["sfreq"])
    check_claimed_size(samples * info["nchan"] * 2, samples / info["sfreq"])
    return float(info["sfreq"])


def _channels(info: Any, samples: int) -> tuple[Channel, ...]:
    if "csd" in (kinds := info.get_channel_types()) and "eeg" not in kinds:
        raise RecordingError(
            "the whole file is current source density (a surface Laplacian), and not voltage. Use the recording "
            "from before that step, and set preprocess.reference: laplacian."
        )
    return tuple(
        Channel(
            channel["ch_name"],
            "uV",
            float(info["sfreq"]),
            samples,
            kind="" if kind == "misc" else kind,  # Nihon Kohden's FZ, CZ and PZ arrive as misc.
            bad=channel["ch_name"] in info["bads"],
            defect="" if channel["unit"] in (FIFF.FIFF_UNIT_V, FIFF.FIFF_UNIT_NONE) else "is not a voltage",
            filters=stated(info["highpass"], info["lowpass"]),
        )
        for channel, kind in zip(info["chs"], kinds, strict=True)
    )


def _year(info: Any) -> int | None:
    return info["meas_date"].year if info["meas_date"] else None


def _is_readable(raw: Any, sample: int) -> bool:
    try:
        raw.get_data(picks=[0], start=sample, stop=sample + 1)
    except ValueError, RuntimeError, AssertionError, IndexError, EOFError:
        return False
    return True


def _read_microvolts(raw: Any, boundaries: Sequence[int], indices: Sequence[int], samples: int) -> NDArray[np.float64]:
    values = _read_blocks(raw, boundaries, indices, samples)
    values *= 1e6
    return values


def _read_blocks(raw: Any, boundaries: Sequence[int], indices: Sequence[int], samples: int) -> NDArray[np.float64]:
    """Read in blocks, since some readers hold every channel, and Nihon Kohden's fails across a boundary."""
    step = max(1, _BLOCK_VALUES // raw.info["nchan"])
    edges = sorted({*range(0, samples, step), *(edge for edge in boundaries if 0 < edge < samples), samples})
    values = np.empty((len(indices), samples))
    for first, stop in itertools.pairwise(edges):
        values[:, first:stop] = raw.get_data(picks=list(indices), start=first, stop=stop)
    return values
