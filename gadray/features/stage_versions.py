"""The versions of the steps from a file to a model's input, which a model must be given as it was trained."""

from collections.abc import Iterable

from gadray import preprocess
from gadray.features import registry
from gadray.io import reader
from gadray.job.schema import FeatureEntry

Algorithms = dict[str, int | str]


def current_algorithms(features: Iterable[FeatureEntry]) -> Algorithms:
    built_in: Algorithms = {"reading": reader.VERSION, "preprocess": preprocess.VERSION, "features": registry.VERSION}
    plugins = {entry.feature: registry.FEATURES.revision(entry.feature) for entry in features}
    return built_in | {name: revision for name, revision in plugins.items() if revision}
