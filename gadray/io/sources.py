"""Where a recording's files are, on disk or on S3: their hash, and a local copy."""

import hashlib
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any

from gadray.errors import GadrayError, RecordingError, RunError
from gadray.io.formats.faults import why_not_fetched
from gadray.job.locations import is_url, remote_file_system
from gadray.keys import digest


@dataclass(frozen=True)
class Source:
    """Where one recording comes from."""

    path: str | None = None
    """The file to open, as an absolute path or a URL. None for a simulated recording."""
    companions: tuple[str, ...] = ()
    """Every other file that the signal depends on, such as .eeg, .fdt or channels.tsv."""
    simulated: dict[str, Any] | None = None
    """JSON values from which the simulator makes this recording, and nothing else."""
    span_s: tuple[float, float | None] | None = None
    """The part of the file to use: start and stop in recorded seconds. A stop of None is the file's end."""
    in_memory: Any = field(default=None, compare=False, repr=False)
    """An MNE Raw or Epochs object, which stands in for the file."""
    block: str | None = None
    """The one condition to use, in place of data.blocks."""


def is_mne_object(value: object) -> bool:
    """Return whether this is an MNE Raw or Epochs object. MNE is not imported for the answer."""
    mne = sys.modules.get("mne")
    return mne is not None and isinstance(value, mne.io.BaseRaw | mne.BaseEpochs)


def content_hash(source: Source) -> str:
    """Return a hash of the recording's files and span. Moving, renaming or touching them does not change it."""
    if source.block is not None:
        return digest(content_hash(replace(source, block=None)), source.block)
    if source.in_memory is not None:
        from gadray.io.formats.mne_readers import object_hash

        return digest(object_hash(source.in_memory), source.span_s)
    if source.path is None:
        return digest(source.simulated)
    files = digest(_file_hash(source.path), sorted(_file_hash(path) for path in source.companions))
    if source.span_s is None:
        return files
    return digest(files, [None if edge is None else float(edge) for edge in source.span_s])


@contextmanager
def local_copy(source: Source) -> Iterator[Source]:
    """Yield the source with local paths. Files on S3 are downloaded to a temporary folder."""
    if source.path is None or not is_url(source.path):
        yield source
        return
    with tempfile.TemporaryDirectory(prefix="gadray-", ignore_cleanup_errors=True) as folder:
        path, *companions = (_download(url, Path(folder)) for url in (source.path, *source.companions))
        yield replace(source, path=path, companions=tuple(companions))


def _file_hash(path: str) -> str:
    with _reading(path):
        if is_url(path):
            details = remote_file_system(path).info(path)
            return f"{details['ETag']} {details['size']}"
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


def _download(url: str, folder: Path) -> str:
    copy = str(folder / url.rpartition("/")[2])
    with _reading(url):
        remote_file_system(url).get_file(url, copy)
    return copy


@contextmanager
def _reading(path: str) -> Iterator[None]:
    """Raise a RecordingError for a missing or forbidden file, and a RunError for a network or disk failure."""
    name = PurePath(path).name
    try:
        yield
    except GadrayError:
        raise
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError) as error:
        missing = f"the file {name} is not there. Restore it, or remove its row."
        raise RecordingError(why_not_fetched(path) or missing) from error
    except PermissionError as error:
        raise RecordingError(f"the file {name} may not be read. Check its permissions.") from error
    except Exception as error:  # botocore's errors share no base with OSError.
        raise RunError(f"{path}: could not be read ({error}). Check the storage and submit again.") from error
