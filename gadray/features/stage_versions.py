"""The versions of reading, preprocessing and features. An exported model needs those it was trained with."""

from collections.abc import Iterable

from gadray import preprocess
from gadray.features import registry
from gadray.io import reader
from gadray.job.schema import FeatureEntry

StageVersions = dict[str, int | str]


def current_algorithms(features: Iterable[FeatureEntry]) -> StageVersions:
    """Return the version of each built-in stage, and the revision of each plug-in feature."""
    built_in: StageVersions = {
        "reading": reader.VERSION,
        "preprocess": preprocess.VERSION,
        "features": registry.VERSION,
    }
    plugins = {entry.feature: registry.revision(entry) for entry in features}
    return built_in | {name: revision for name, revision in plugins.items() if revision}
