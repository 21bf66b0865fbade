"""Standardisation of a net's inputs and of a continuous target."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from gadray.models.nets.batches import ordered_buffers, read_batches
from gadray.models.protocol import Context, Samples
from gadray.models.weights import training_weights, weighted_mean_and_deviation

_WINDOWS_AT_ONCE = 64


@dataclass(frozen=True)
class NetScaling:
    mean: NDArray[np.float32]
    """The mean of each feature, or of each channel as (channel, 1)."""
    scale: NDArray[np.float32]
    target: NDArray[np.float64]
    """The mean and the standard deviation of a continuous target."""

    def inputs(self, windows: NDArray[Any], device: torch.device) -> torch.Tensor:
        """Return these windows standardised, on the device."""
        x = (np.asarray(windows, dtype=np.float32) - self.mean) / self.scale
        return torch.from_numpy(x).to(device)

    def targets(self, samples: Samples, context: Context) -> torch.Tensor:
        if context.classes:
            return torch.tensor(samples.labels, dtype=torch.int64)
        return torch.tensor((samples.labels - self.target[0]) / self.target[1], dtype=torch.float32)

    def unstandardise(self, outputs: NDArray[np.float64]) -> NDArray[np.float64]:
        return outputs * self.target[1] + self.target[0]


def fit_scaling(samples: Samples, context: Context) -> NetScaling:
    """Return the means and deviations of the training data, in which every subject weighs the same."""
    weights = training_weights(samples, context)
    if "nets.inputs" not in context.cache:
        context.cache["nets.inputs"] = _input_moments(samples, weights / len(samples))
    centre, spread = weighted_mean_and_deviation(samples.labels, weights)
    mean, scale = context.cache["nets.inputs"]
    return NetScaling(mean, scale, np.array([centre, _scale(centre, spread)]))


def _input_moments(samples: Samples, weights: NDArray[np.float64]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return the mean and scale of each feature or channel, in one pass over a few windows at a time."""

    def per_window(x: NDArray[Any]) -> NDArray[np.float64]:
        return x.mean(axis=2, keepdims=True) if x.ndim == 3 else x

    # Sums are taken about the first window, so that a large offset costs the variance no precision.
    origin = per_window(np.asarray(samples.x[np.arange(1)], dtype=np.float64))[0]
    first, second = np.zeros_like(origin), np.zeros_like(origin)
    for rows, x in read_batches(samples.x, ordered_buffers(samples.x, np.arange(len(samples)), _WINDOWS_AT_ONCE)):
        if not np.isfinite(x).all():
            raise ValueError("the training data holds values that are not finite")
        centred = x - origin
        first += np.tensordot(weights[rows], per_window(centred), axes=1)
        second += np.tensordot(weights[rows], per_window(np.square(centred)), axes=1)
    mean, deviation = origin + first, np.sqrt(np.maximum(second - first**2, 0))
    return mean.astype(np.float32), _scale(mean, deviation).astype(np.float32)


def _scale(mean: Any, deviation: Any) -> NDArray[np.float64]:
    """Return the deviation, or 1 where a quantity varies only by rounding error."""
    return np.where(deviation > np.maximum(1e-7 * np.abs(mean), 1e-30), deviation, 1.0)
