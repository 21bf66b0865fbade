"""Which files are recordings, which other files belong to each, and which reader opens it.

The readers that need MNE or SciPy are imported on first use.
"""

import contextlib
import itertools
import os
import re
from contextlib import AbstractContextManager
from pathlib import Path, PurePath

from gadray.errors import GadrayError, RecordingError, RunError
from gadray.io.formats.brainvision import brainvision_files, open_brainvision
from gadray.io.formats.contents import OpenFile, printable
from gadray.io.formats.edf import open_edf
from gadray.io.formats.eeglab import find_fdt, open_eeglab
from gadray.io.formats.faults import why_not_fetched
from gadray.io.formats.file_access import (
    COMPRESSION_SUFFIXES,
    Siblings,
    header_text,
    is_compressed,
    open_bytes,
    setting,
    suffix_of,
)
from gadray.io.formats.nicolet import open_nicolet
from gadray.io.formats.tabular.channel_files import CHANNEL_FILE_SUFFIXES
from gadray.io.formats.tabular.matrix import open_matrix
from gadray.io.formats.tabular.structures import brainstorm_channel_file
from gadray.io.formats.tabular.text import is_text
from gadray.io.formats.xdf import open_xdf
from gadray.job.schema import Data, Matrix

RECORDING_SUFFIXES = (
    ".edf", ".bdf", ".vhdr", ".ahdr", ".set", ".fif", ".fif.gz", ".data", ".eeg",
    ".gdf", ".cnt", ".cdt", ".dap", ".lay", ".nedf", ".nxe", ".mff", ".xdf", ".xdfz", ".xdf.gz",
)  # fmt: skip

_TO_EXPORT = {
    ".e": "Nicolet", ".trc": "Micromed", ".vwr": "Micromed", ".erd": "Natus NeuroWorks", ".ezdata": "Cadwell",
    ".sig": "Stellate Harmonie", ".poly5": "TMSi", ".s00": "TMSi", ".acq": "BIOPAC", ".adicht": "LabChart",
    ".smr": "Spike2", ".smrx": "Spike2", ".sef": "Cartool", ".besa": "BESA", ".nwb": "Neurodata Without Borders",
}  # fmt: skip
"""Formats that cannot be read. They count as recordings so that they are reported, with what to do about them."""

_NEVER_MATRICES = (
    ".vmrk", ".amrk", ".fdt", ".head", ".21e", ".pnt", ".log", ".json", ".yaml", ".yml", ".toml", ".ini",
    ".xml", ".html", ".md", ".rst", ".pdf", ".doc", ".docx", ".xls", ".xlsx", ".ods", ".png", ".jpg", ".jpeg",
    ".svg", ".zip", ".gz", ".tar", ".rar", ".7z", ".py", ".m", ".r", ".sh", ".ipynb", ".db", ".bak",
    ".nii", ".tgz", ".bvef", *CHANNEL_FILE_SUFFIXES,
)  # fmt: skip
_ABOUT_THE_COHORT = re.compile(
    r"(readme|licen[cs]e|changes|citation|participants|sha\d+sums?|md5sums?)\b|(records|annotators)$"
    r"|.*_(channels|events|electrodes|scans|sessions|physio|stim|beh)\.tsv$"
)
_BRAINSTORM_DESCRIPTION = re.compile(
    r"(brainstorm(study|subject)\w*|protocol|channel|chanlocs|(noise|ndata)cov\w*|results_.*_\d{6}_\d{4}\w*"
    r"|(headmodel|timefreq|tess|subjectimage|scout|dipoles)_[a-z].*)\.mat"
)
# What MNE saves beside recordings, and the later parts of a split BIDS recording.
_OTHER_FIF = re.compile(
    r"([-_](ave|cov|ica|eve|proj|trans|fwd|inv|src|bem|sol|annot|fiducials)"
    r"|_split-0*([2-9]|[1-9]\d)_\w+)\.fif(\.gz)?$"
)
_SAME_STEM = {
    ".data": (".head",),
    ".eeg": (".21e", ".pnt", ".log"),
    ".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),
    ".dap": (".dat", ".rs3", ".cef", ".ceo"),
    ".cnt": (".evt", ".seg", ".sen", ".trg"),
}

_READERS = {
    ".edf": open_edf,
    ".bdf": open_edf,
    ".rec": open_edf,
    ".vhdr": open_brainvision,
    ".ahdr": open_brainvision,
    ".set": open_eeglab,
    ".data": open_nicolet,
    ".xdf": open_xdf,
    ".xdfz": open_xdf,
    ".xdf.gz": open_xdf,
}
# Other files end so too, so they are recordings only when a table's file column says so.
_NAMED_ONLY = (".dat", ".raw", ".ns3")
_MAY_BE_TEXT = (".eeg", ".data", ".cnt")
_NIHON_KOHDEN = (b"EEG-", b"QI-403", b"DAE-")


def is_recording(name: str, data: Data) -> bool:
    """Return whether a file of this name may be a recording.

    Nihon Kohden's recordings and BrainVision's samples both end in .eeg: the caller drops a file that is
    among the companions of another.
    """
    lower = PurePath(name).name.lower()
    if lower.startswith((".", "~$")) or _OTHER_FIF.search(lower):
        return False
    if suffix_of(lower) in RECORDING_SUFFIXES or needs_export(lower):
        return True
    if suffix_of(lower) in COMPRESSION_SUFFIXES:
        lower = lower.removesuffix(suffix_of(lower))
        if not re.fullmatch(r"\.[a-z]+", suffix_of(lower)) or suffix_of(lower) in (*RECORDING_SUFFIXES, ".mat", ".npy"):
            return False  # An archive, or the packed copy of a recording.
    return data.matrix is not None and not (
        suffix_of(lower) in _NEVER_MATRICES
        or _ABOUT_THE_COHORT.match(lower)
        or _BRAINSTORM_DESCRIPTION.fullmatch(lower)
        or lower == PurePath(data.table).name.lower()
    )


def needs_export(name: str) -> bool:
    """Return whether a file of this name is in a format that gadray knows of and cannot read."""
    return suffix_of(name) in _TO_EXPORT


def companions(path: str) -> tuple[str, ...]:
    """Return the other files that reading `path` opens. They are all in its folder, and all exist."""
    suffix = suffix_of(path)
    try:
        if suffix in (".vhdr", ".ahdr"):
            found = list(brainvision_files(path, _header_if_fetched(path)))
        elif suffix == ".set":
            found = [find_fdt(path)]
        elif suffix in (".fif", ".fif.gz"):
            found = list(_fif_parts(path))
        elif suffix == ".lay":
            found = [Siblings(path).linked(setting(_header_if_fetched(path), "File"), ".dat")]
        elif suffix == ".mat":
            found = [brainstorm_channel_file(path)]
        elif suffix == ".mff":
            folder = Siblings(path)
            found = [folder.find(name) for name in folder.names if re.fullmatch(r"\w.*\.(xml|bin)", name)]
        elif suffix in _SAME_STEM:
            folder = Siblings(path)
            found = [folder.sibling(other) for other in _SAME_STEM[suffix]]
        else:
            return ()
    except FileNotFoundError, PermissionError, IsADirectoryError, RecordingError:
        return ()  # Reading the recording meets the same fault, and reports it.
    except GadrayError:
        raise
    except Exception as error:  # botocore's errors share no base with OSError.
        raise RunError(f"{path}: could not be read ({error}). Check the storage and try again.") from error
    return tuple(dict.fromkeys(other for other in found if other and other != path))


def _header_if_fetched(path: str) -> str:
    """Return '' for a header that is not fetched, so that the files of its name still count as its own."""
    return "" if why_not_fetched(path) else header_text(path)


def _fif_parts(path: str) -> tuple[str | None, ...]:
    """Return the later parts of a split FIF file."""
    folder = Siblings(path)
    if "_split-01_" in folder.name:
        names = (folder.name.replace("_split-01_", f"_split-{part:02}_") for part in itertools.count(2))
    elif (second := folder.find(f"{folder.stem}-1{Path(path).suffix}")) and _continues_in(path, second):
        names = (f"{folder.stem}-{part}{Path(folder.name).suffix}" for part in itertools.count(1))
    else:
        return ()
    return tuple(itertools.takewhile(bool, map(folder.find, names)))


def _continues_in(path: str, other: str) -> bool:
    """Return whether a FIF file names `other` as its next part: S-1.fif could also be another subject."""
    with open_bytes(path) as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 4096))
        return PurePath(other).name.encode("latin-1", errors="replace") in file.read()


def open_file(path: str, matrix: Matrix | None, *, start_only: bool = False) -> AbstractContextManager[OpenFile]:
    """Read a file's headers with the reader for its format. Its samples can be read until the context ends.

    With `start_only`, a text file may be taken to end after its first lines, which is enough to name its channels.
    """
    suffix = suffix_of(path)
    start = _first_bytes(path)
    if matrix is not None and _is_matrix(path, suffix):
        return contextlib.nullcontext(open_matrix(path, matrix, start_only))
    if suffix in _READERS:
        return contextlib.nullcontext(_READERS[suffix](path))
    if refusal := _refusal(path, suffix, start):
        raise RecordingError(refusal)
    from gadray.io.formats.mne_readers import open_with_mne

    return open_with_mne(path, companions(path))


def _first_bytes(path: str) -> bytes:
    if Path(path).is_dir():
        raise RecordingError("it is a folder. For EGI's .mff, name the signal1.bin inside it.")
    with Path(path).open("rb") as file:
        start = file.read(32)
    if not start:
        raise RecordingError("the file is empty. Copy or export it again.")
    return start


def _is_matrix(path: str, suffix: str) -> bool:
    if suffix in (".mat", ".npy"):
        return True
    return (suffix not in RECORDING_SUFFIXES or suffix in _MAY_BE_TEXT) and is_text(path)


def _refusal(path: str, suffix: str, start: bytes) -> str | None:
    """Return why a file cannot be handed to MNE, or None if it can."""
    if maker := _TO_EXPORT.get(suffix) or ("Micromed" if start.startswith(b"* MICROMED") else None):
        return f"{maker}'s {printable(suffix)} format cannot be read. Export the recording as EDF from its software."
    if suffix == ".eeg" and not start.startswith(_NIHON_KOHDEN):
        return (
            "it is no Nihon Kohden file. If it holds BrainVision samples, put its .vhdr beside it with the "
            "same name, and name that file. Otherwise export it as EDF."
        )
    if suffix in RECORDING_SUFFIXES or (suffix in _NAMED_ONLY and not is_text(path)):
        return None
    if suffix in (".mat", ".npy") or is_text(path):
        return (
            "it is a matrix, which needs data.matrix: its rate and its channels, or only {} if the file itself "
            "gives both."
        )
    if suffix in (".csv", ".tsv", ".txt"):
        return "it holds zero bytes, so it is damaged or not plain text. Export it again, as UTF-8."
    if is_compressed(path):
        return "it is compressed, and only text, FIF and XDF files can be read that way. Unpack it."
    return f"the format '{printable(suffix)}' is not known. Export the recording as EDF."
