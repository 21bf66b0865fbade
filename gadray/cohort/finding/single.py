"""One recording that is named directly, outside any cohort."""

from pathlib import Path

from gadray.cohort.entries import Source
from gadray.cohort.finding import bids
from gadray.cohort.finding.folder import explained, list_folder
from gadray.cohort.formats import companions
from gadray.errors import RecordingError
from gadray.job.locations import is_url


def single_source(location: str) -> Source:
    """With the files that it depends on, and its channels.tsv if it has a BIDS name."""
    if not is_url(location):
        if not Path(location).exists():
            raise RecordingError("there is no such file. Check the path.")
        location = str(Path(location).absolute())
    with explained(location):
        parts = companions(location)
    parent, name = location.rsplit("/", 1) if is_url(location) else (str(Path(location).parent), Path(location).name)
    if bids.recordings([name]):
        folder = list_folder(parent)
        parts += tuple(map(folder.locate, bids.channel_tables(folder, [name]).values()))
    return Source(location, parts)
