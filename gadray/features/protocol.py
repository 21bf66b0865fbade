"""What every feature is given and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gadray.features.bands import BandSignals, Edges
from gadray.preprocess.signal import WindowSet


class Feature(ABC):
    """A feature family. An instance holds one job's options."""

    defaults: ClassVar[Mapping[str, Any]] = {}
    """Every option that a job may set, with its default."""
    axes: ClassVar[tuple[str, ...]] = ("channel",)
    """The axes after epoch and band: ("channel",), ("pair",) or ("channel", "channel_2")."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        """Raises ValueError, with the cause and the fix, for an option's value that can never work."""
        self.options = {**self.defaults, **options}

    def check(self, windows_samples: Sequence[int], rate_hz: float, bands: Mapping[str, Edges]) -> None:  # noqa: B027
        """Raises ValueError, with the cause and the fix, if it cannot work with these lengths and bands."""

    def warm_up(self) -> None:  # noqa: B027
        """Does once, before the workers start, what each would otherwise repeat, such as compiling."""

    @abstractmethod
    def compute(self, signal: BandSignals, windows: WindowSet) -> NDArray[np.float32]:
        """(window, band, *axes), always finite. A window's values must not depend on the other windows."""

    def table(self, values: NDArray[np.float32]) -> NDArray[np.float32]:
        """(window, band, item): what tabular models get. It works row by row and learns nothing."""
        if len(self.axes) == 2:
            rows, columns = np.triu_indices(values.shape[-1])
            return values[..., rows, columns]
        return values

    def items(self, channels: Sequence[str]) -> list[str]:
        """The name of each item of `table`."""
        if len(self.axes) == 2:
            return [f"{first}-{second}" for i, first in enumerate(channels) for second in channels[i:]]
        return axis_labels(self.axes[0], channels)


def pair_names(channels: Sequence[str]) -> list[str]:
    """Such as Fp1-Fp2, in upper-triangle order."""
    return [f"{first}-{second}" for first, second in combinations(channels, 2)]


def axis_labels(axis: str, channels: Sequence[str]) -> list[str]:
    return pair_names(channels) if axis == "pair" else list(channels)
