"""Finds models and features by name: the built-in ones, then those of other packages' entry points."""

import hashlib
import importlib.util
import pkgutil
import sys
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from gadray.errors import InputError, suggest

_RESERVED = {
    "pli", "relative_power", "absolute_power", "fuzzy_entropy", "covariance",
    "baseline", "lightgbm", "xgboost", "catboost", "ensemble", "svm", "random_forest", "knn", "bp_bagging", "linear",
    "tangent_space", "mlp", "cnn1d", "conv_gmlp", "mstcnn", "eegnet", "mrcnn", "cnn_lstm",
}  # fmt: skip
"""The built-in names of version 1.0. A plug-in may be older than any other built-in name, and so keeps it."""


@dataclass(frozen=True)
class Registry:
    """Names mapped to `module:attribute`, so that nothing is imported before a job asks for it."""

    kind: str
    group: str
    built_in: dict[str, str]

    def names(self) -> list[str]:
        return [*self.built_in, *sorted(entry_points(group=self.group).names - set(self.built_in))]

    def is_built_in(self, name: str) -> bool:
        return name in self.built_in and (name in _RESERVED or name not in _installed(self.group, tuple(sys.path)))

    def load(self, name: str) -> Any:
        if self.is_built_in(name):
            return pkgutil.resolve_name(self.built_in[name])
        point = self._entry_point(name)
        try:
            return point.load()
        except Exception as error:
            raise InputError(
                f"The {self.kind} '{name}' ({point.value}) cannot be loaded: {error}. Repair or reinstall its package."
            ) from error

    def revision(self, name: str) -> str:
        """Return a plug-in's version and source hash for its cache keys, or empty text for a built-in name."""
        if self.is_built_in(name):
            return ""
        point = self._entry_point(name)
        try:
            spec = importlib.util.find_spec(point.module)
        except ImportError:
            spec = None  # `load` reports it.
        source = Path(spec.origin).read_bytes() if spec and spec.origin and spec.has_location else b""
        return f"{point.dist.version if point.dist else ''}:{hashlib.sha256(source).hexdigest()[:16]}"

    def _entry_point(self, name: str) -> Any:
        for point in entry_points(group=self.group, name=name):
            return point
        raise InputError(f"There is no {self.kind} '{name}'. {suggest(name, self.names())}")


@cache
def _installed(group: str, search_path: tuple[str, ...]) -> set[str]:
    """Return the names of the installed plug-ins. Listing them is slow, so it is done once for each search path."""
    return entry_points(group=group).names
