"""The root of a store, with its format version."""

from gadray.errors import InputError
from gadray.store.atomic import publish, read_record
from gadray.store.files import Files

FORMAT_VERSION = 1
_GROUPS = ("recordings", "runs", "scratch", "control", "reports")
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}


def open_root(url: str) -> Files:
    files = Files(url)
    if not is_store(files):
        raise InputError(f"{files.url}: there is no gadray store here. Check the path; `gadray submit` makes one.")
    return files


def create_root(url: str) -> Files:
    """Open the store, making it first if the place is free."""
    files = Files(url)
    if not is_store(files):
        publish(files, "", {"gadray_format": FORMAT_VERSION})
    for group in _GROUPS:
        if read_record(files, group) is None:
            publish(files, group, {})
    return files


def is_store(files: Files) -> bool:
    """Return True for a store and False for an empty place. Raise InputError for anything else, or a newer format."""
    # Listed before the record is read, so that a store that is being made this instant is seen as one.
    occupied = files.is_file() or bool(set(files.names("")) - _LITTER)
    version = (read_record(files, "") or {}).get("gadray_format")
    if version is None and occupied:
        raise InputError(
            f"{files.url}: holds something that is not a gadray store, and was left as it is. "
            "Name an existing store, or a new or empty folder."
        )
    if version is not None and version != FORMAT_VERSION:
        raise InputError(
            f"{files.url}: has store format {version}, and this gadray reads format {FORMAT_VERSION}. Upgrade gadray."
        )
    return version is not None
