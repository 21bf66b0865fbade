"""Which files are recordings, and which other files belong to each. No signal is read here."""

import itertools
import os
import posixpath
import re
import shutil
import tempfile
from pathlib import Path

from gadray.errors import GadrayError, RecordingError, RunError
from gadray.io.formats.headers import header_text, open_bytes, setting
from gadray.io.formats.siblings import Siblings
from gadray.job.locations import is_url
from gadray.job.schema import Data

RECORDING_SUFFIXES = (
    ".edf", ".bdf", ".vhdr", ".ahdr", ".set", ".fif", ".fif.gz", ".data", ".eeg", ".e",
    ".gdf", ".cnt", ".cdt", ".dap", ".lay", ".nedf", ".nxe", ".mff",
)  # fmt: skip
"""Nicolet's .e is among them so that it is reported, with what to do about it."""

_NEVER_MATRICES = (
    ".vmrk", ".amrk", ".fdt", ".head", ".21e", ".pnt", ".log", ".json", ".yaml", ".yml", ".toml", ".ini",
    ".xml", ".html", ".md", ".rst", ".pdf", ".doc", ".docx", ".xls", ".xlsx", ".ods", ".png", ".jpg", ".jpeg",
    ".svg", ".zip", ".gz", ".tar", ".rar", ".7z", ".py", ".m", ".r", ".sh", ".ipynb", ".db", ".bak",
)  # fmt: skip
_ABOUT_THE_COHORT = re.compile(
    r"(readme|licen[cs]e|changes|citation|participants|sha\d+sums?|md5sums?)\b"
    r"|.*_(channels|events|electrodes|scans|sessions)\.tsv$"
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


def suffix_of(name: str) -> str:
    """In lower case. EGI's .mff is a folder, for which the file of its samples stands."""
    lower = posixpath.basename(name).lower()
    if lower == "signal1.bin":
        return ".mff"
    return ".fif.gz" if lower.endswith(".fif.gz") else posixpath.splitext(lower)[1]


def is_recording(name: str, data: Data) -> bool:
    """Whether a file of this name may be a recording.

    Nihon Kohden's recordings and BrainVision's samples both end in .eeg: the caller drops a file that is
    among the companions of another.
    """
    lower = posixpath.basename(name).lower()
    if lower.startswith((".", "~$")) or _OTHER_FIF.search(lower):
        return False
    if suffix_of(lower) in RECORDING_SUFFIXES:
        return True
    return data.matrix is not None and not (
        suffix_of(lower) in _NEVER_MATRICES
        or _ABOUT_THE_COHORT.match(lower)
        or lower == posixpath.basename(data.table).lower()
    )


def companions(path: str) -> tuple[str, ...]:
    """The other files that reading `path` opens. They are all in its folder, and all exist."""
    suffix = suffix_of(path)
    try:
        if suffix in (".vhdr", ".ahdr"):
            found = list(brainvision_files(path, header_text(path)))
        elif suffix == ".set":
            found = [_eeglab_samples(path)]
        elif suffix in (".fif", ".fif.gz"):
            found = list(_fif_parts(path))
        elif suffix == ".lay":
            found = [Siblings(path).linked(setting(header_text(path), "File"), ".dat")]
        elif suffix == ".mff":
            folder = Siblings(path)
            found = [folder.find(name) for name in folder.names if re.fullmatch(r"\w.*\.(xml|bin)", name)]
        elif suffix in _SAME_STEM:
            folder = Siblings(path)
            found = [folder.sibling(other) for other in _SAME_STEM[suffix]]
        else:
            return ()
    except (FileNotFoundError, PermissionError, IsADirectoryError, RecordingError):
        return ()  # Reading the recording meets the same fault, and reports it.
    except GadrayError:
        raise
    except Exception as error:  # botocore's errors share no base with OSError.
        raise RunError(f"{path}: could not be read ({error}). Check the storage and try again.") from error
    return tuple(dict.fromkeys(other for other in found if other and other != path))


def brainvision_files(path: str, header: str) -> tuple[str | None, str | None]:
    """The files of the samples and of the markers."""
    folder = Siblings(path)
    return (
        folder.linked(setting(header, "DataFile"), ".eeg"),
        folder.linked(setting(header, "MarkerFile"), ".amrk" if suffix_of(path) == ".ahdr" else ".vmrk"),
    )


def eeglab_samples(folder: Siblings, link: str) -> str | None:
    """The file of samples that a .set names. EEGLAB's old .dat is in another order, and is not read."""
    return folder.sibling(".fdt") or (folder.linked(link, ".fdt") if suffix_of(link) == ".fdt" else None)


def _eeglab_samples(path: str) -> str | None:
    folder = Siblings(path)
    # Parsing a .set is slow, so it is the last resort.
    if folder.sibling(".fdt") or not any(suffix_of(name) == ".fdt" for name in folder.names):
        return folder.sibling(".fdt")
    from gadray.io.formats.eeglab import samples_link

    if not is_url(path):
        return eeglab_samples(folder, samples_link(path))
    with open_bytes(path) as remote, tempfile.NamedTemporaryFile(suffix=".set") as local:
        shutil.copyfileobj(remote, local)
        local.flush()
        return eeglab_samples(folder, samples_link(local.name))


def _fif_parts(path: str) -> tuple[str | None, ...]:
    folder = Siblings(path)
    if "_split-01_" in folder.name:
        names = (folder.name.replace("_split-01_", f"_split-{part:02}_") for part in itertools.count(2))
    elif (second := folder.find(f"{folder.stem}-1{Path(path).suffix}")) and _continues_in(path, second):
        names = (f"{folder.stem}-{part}{Path(folder.name).suffix}" for part in itertools.count(1))
    else:
        return ()
    return tuple(itertools.takewhile(bool, map(folder.find, names)))


def _continues_in(path: str, other: str) -> bool:
    """S-1.fif may be the rest of S.fif or another subject. A split file ends with its next part's name."""
    with open_bytes(path) as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 4096))
        return posixpath.basename(other).encode("latin-1", errors="replace") in file.read()
