"""The files beside a recording, on disk or on S3. A format's other files are only ever looked for there."""

import posixpath
import re
from pathlib import Path

from gadray.job.locations import is_url, remote_file_system


class Siblings:
    """The folder of one recording, listed once."""

    def __init__(self, path: str) -> None:
        self._folder, self.name = posixpath.split(path)
        self.stem = posixpath.splitext(self.name)[0]
        if is_url(path):
            entries = remote_file_system(path).ls(self._folder, detail=False)
            self.names = sorted(posixpath.basename(entry) for entry in entries)
        else:
            self.names = sorted(entry.name for entry in Path(self._folder).iterdir())

    def find(self, name: str) -> str | None:
        """The path of the file of that name, or else of that name in another letter case."""
        if name not in self.names:
            folded = name.casefold()
            name = next((other for other in self.names if other.casefold() == folded), "")
        return posixpath.join(self._folder, name) if name else None

    def sibling(self, suffix: str) -> str | None:
        return self.find(self.stem + suffix)

    def linked(self, link: str, usual_suffix: str) -> str | None:
        """The file that a header names.

        Renaming files does not change the names inside them, and the old name may by now be another
        subject's. So a file named like the header comes first. Folders in the link are never followed.
        """
        name = base_name(link)
        suffix = posixpath.splitext(name)[1] or usual_suffix
        return self.sibling(suffix) or self.find(name) or self.sibling(usual_suffix)


def base_name(link: str) -> str:
    """The last part of a path that may have been written on Windows."""
    return re.split(r"[/\\]", link.strip())[-1]
