"""Finds the files that the table's `file` column names."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Mapping

from gadray.cohort.discovery.folder import Folder
from gadray.cohort.names import fold, tidy
from gadray.job.locations import is_url


class FileIndex:
    """Looks a cell up as a path, then in any case, without its extension or folders, or as a folder."""

    def __init__(self, folder: Folder, stems: Mapping[str, str]) -> None:
        """`stems` maps each recording to its path without the extension."""
        self._folder = folder
        self._exact, self._folded, self._tails, self._folders = (defaultdict[str, list[str]](list) for _ in range(4))
        for file in folder.files:
            # Cells have lost their double spaces and stray marks, so the names must too.
            self._exact[tidy(file)].append(file)
            self._folded[fold(file)].append(file)
        for file, stem in stems.items():
            parts = fold(file).split("/")
            for depth in range(len(parts)):
                self._tails["/".join(parts[depth:])].append(file)
                if stem != file:
                    self._tails["/".join(fold(stem).split("/")[depth:])].append(file)
                if depth:
                    self._folders["/".join(parts[:depth])].append(file)

    def find(self, cell: str) -> tuple[list[str], bool]:
        """The files that the cell may mean, and whether it means all of them, as a folder does."""
        if is_url(cell):
            path = cell.removeprefix(f"{self._folder.root}/")
        else:
            path = posixpath.normpath(cell.replace("\\", "/"))
            location = self._folder.locate(path)
            if location.startswith(f"{self._folder.root}/"):  # One name for a file, however it is reached.
                path = location.removeprefix(f"{self._folder.root}/")
        if found := self._exact.get(path) or self._folded.get(fold(path)):
            return found, False
        if self._folder.holds(path):
            return [path], False
        if found := self._folders.get(fold(path)):
            return found, True
        if re.match(r"/|[A-Za-z]:/", path):  # Written on another machine, where the folder lay elsewhere.
            parts = fold(path).split("/")
            tails = ("/".join(parts[depth:]) for depth in range(1, len(parts)))
            return next(filter(None, map(self._folded.get, tails)), []), False
        return self._tails.get(fold(path), []), False
