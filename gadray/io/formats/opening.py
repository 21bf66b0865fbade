"""Chooses the reader for a file. Those that need MNE or MATLAB's formats are imported on first use."""

import contextlib
from contextlib import AbstractContextManager
from pathlib import Path

from gadray.errors import RecordingError
from gadray.io.formats.brainvision import open_brainvision
from gadray.io.formats.edf import open_edf
from gadray.io.formats.matrix import open_matrix
from gadray.io.formats.naming import RECORDING_SUFFIXES, suffix_of
from gadray.io.formats.nicolet import open_nicolet
from gadray.io.formats.opened import OpenFile, shown
from gadray.io.formats.text import is_text
from gadray.job.schema import Matrix

_OWN_READERS = {
    ".edf": open_edf,
    ".bdf": open_edf,
    ".rec": open_edf,
    ".vhdr": open_brainvision,
    ".ahdr": open_brainvision,
    ".data": open_nicolet,
}
# Other files end so too, so they are recordings only when a table's file column says so.
_NAMED_ONLY = (".dat", ".raw", ".ns3")
_MAY_BE_TEXT = (".eeg", ".data", ".cnt", ".e")
_POINTERS = (b"version https://git-lfs", b"/annex/objects/")
_NIHON_KOHDEN = (b"EEG-", b"QI-403", b"DAE-")


def open_file(path: str, matrix: Matrix | None) -> AbstractContextManager[OpenFile]:
    """Reads the headers. The samples can be read until the context ends."""
    suffix = suffix_of(path)
    start = _first_bytes(path)
    if matrix is not None and _is_matrix(path, suffix):
        return contextlib.nullcontext(open_matrix(path, matrix))
    if suffix in _OWN_READERS:
        return contextlib.nullcontext(_OWN_READERS[suffix](path))
    if suffix == ".set":
        from gadray.io.formats.eeglab import open_eeglab

        return contextlib.nullcontext(open_eeglab(path))
    if refusal := _refusal(path, suffix, start):
        raise RecordingError(refusal)
    from gadray.io.formats.through_mne import open_through_mne

    return open_through_mne(path)


def _first_bytes(path: str) -> bytes:
    if Path(path).is_dir():
        raise RecordingError("it is a folder. For EGI's .mff, name the signal1.bin inside it.")
    with Path(path).open("rb") as file:
        start = file.read(32)
    if not start:
        raise RecordingError("the file is empty. Copy or export it again.")
    if start.startswith(_POINTERS):
        raise RecordingError("it is only a pointer to the recording. Fetch it with datalad get or git lfs pull.")
    return start


def _is_matrix(path: str, suffix: str) -> bool:
    if suffix in (".mat", ".npy"):
        return True
    return (suffix not in RECORDING_SUFFIXES or suffix in _MAY_BE_TEXT) and is_text(path)


def _refusal(path: str, suffix: str, start: bytes) -> str | None:
    if suffix == ".e":
        return "Nicolet's .e format cannot be read. Export the recording as EDF from the Nicolet software."
    if suffix == ".eeg" and not start.startswith(_NIHON_KOHDEN):
        return (
            "it is no Nihon Kohden file. If it holds BrainVision samples, put its .vhdr beside it with the "
            "same name, and name that file. Otherwise export it as EDF."
        )
    if suffix in RECORDING_SUFFIXES or (suffix in _NAMED_ONLY and not is_text(path)):
        return None
    if suffix in (".mat", ".npy") or is_text(path):
        return "a bare matrix has no rate or channel names. Give them in data.matrix."
    return f"the format '{shown(suffix)}' is not known. Export the recording as EDF."
