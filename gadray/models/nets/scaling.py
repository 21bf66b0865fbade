"""Standardisation of a net's inputs and of a continuous target."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from gadray.models.protocol import Context, Rows, Samples

_WINDOWS_AT_ONCE = 64


@dataclass(frozen=True)
class NetScaling:
    mean: NDArray[np.float32]
    """The mean of each feature, or of each channel as (channel, 1)."""
    scale: NDArray[np.float32]
    target: NDArray[np.float64]
    """The mean and the standard deviation of a continuous target."""

    def inputs(self, samples: Samples, rows: Rows, device: torch.device) -> torch.Tensor:
        """Read these windows, and return them standardised on the device."""
        x = (np.asarray(samples.x[rows], dtype=np.float32) - self.mean) / self.scale
        return torch.from_numpy(x).to(device)

    def targets(self, samples: Samples, context: Context) -> torch.Tensor:
        if context.classes:
            return torch.tensor(samples.labels, dtype=torch.int64)
        return torch.tensor((samples.labels - self.target[0]) / self.target[1], dtype=torch.float32)

    def unstandardise(self, outputs: NDArray[np.float64]) -> NDArray[np.float64]:
        return outputs * self.target[1] + self.target[0]


def fit_scaling(samples: Samples, context: Context) -> NetScaling:
    if "nets.inputs" not in context.cache:
        context.cache["nets.inputs"] = _input_moments(samples)
    values = np.asarray(samples.labels, dtype=np.float64)
    mean, scale = context.cache["nets.inputs"]
    return NetScaling(mean, scale, np.array([values.mean(), _scale(values.mean(), values.std())]))


def consecutive_rows(count: int, size: int) -> Iterator[Rows]:
    for first in range(0, count, size):
        yield np.arange(first, min(first + size, count))


def _input_moments(samples: Samples) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return the mean and scale of each feature or channel, in one pass over a few windows at a time."""
    axes = (0, 2) if len(samples.x.shape) == 3 else (0,)
    # Sums are taken about the first window, so that a large offset costs the variance no precision.
    origin = np.asarray(samples.x[np.arange(1)], dtype=np.float64).mean(axes, keepdims=True)
    first, second = np.zeros_like(origin), np.zeros_like(origin)
    for rows in consecutive_rows(len(samples), _WINDOWS_AT_ONCE):
        x = samples.x[rows]
        if not np.isfinite(x).all():
            raise ValueError("the training data holds values that are not finite")
        x = x - origin
        first += x.mean(axes, keepdims=True) * len(rows) / len(samples)
        second += np.square(x).mean(axes, keepdims=True) * len(rows) / len(samples)
    mean, deviation = (origin + first)[0], np.sqrt(np.maximum(second - first**2, 0))[0]
    return mean.astype(np.float32), _scale(mean, deviation).astype(np.float32)


def _scale(mean: Any, deviation: Any) -> NDArray[np.float64]:
    """Return the deviation, or 1 where a quantity varies only by rounding error."""
    return np.where(deviation > np.maximum(1e-7 * np.abs(mean), 1e-30), deviation, 1.0)
