"""Band covariances, projected into the tangent space at their training mean, then a linear model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from sklearn.covariance import shrunk_covariance

from gadray.job.values import Dimension
from gadray.models.classic.linear import Linear, LinearFit
from gadray.models.parameters import number, one_of
from gadray.models.protocol import Rows, Samples
from gadray.models.tabular import ThreadLimited, arrays_from_bytes, arrays_to_bytes
from gadray.models.weights import subject_weights

try:
    from pyriemann.geometry.mean import mean_riemann
    from pyriemann.geometry.tangentspace import tangent_space
except ImportError:  # Before release 0.12.
    from pyriemann.utils.mean import mean_riemann
    from pyriemann.utils.tangentspace import tangent_space

_LEVELS = {"window": ("window",), "recording": ("recording",), "both": ("window", "recording")}
_MAX_MATRICES_IN_MEAN = 128
"""The Riemannian mean is only the reference point of the projection, so an evenly spaced subset is enough."""
_MEAN_TOLERANCE = 1e-3
_BATCH = 1024


class TangentSpace(ThreadLimited):
    """`level` chooses the rows: windows, each recording's gain-normalised mean matrices, or both, averaged.

    ICA, interpolated channels and the average reference leave eigenvalues near 0, whose logarithms would dominate
    the rest. `shrinkage` puts a floor under them, as a fraction of the mean eigenvalue.
    """

    input = "covariance"
    defaults: ClassVar = {**Linear.defaults, "level": "both", "shrinkage": 0.01}
    rules: ClassVar = {**Linear.rules, "level": one_of(*_LEVELS), "shrinkage": number(1e-6, 0.99)}
    space: ClassVar = {**Linear.space, "level": Dimension(choice=list(_LEVELS))}
    cost = 0.2
    libraries = ("scikit-learn", "pyriemann")

    _train: Samples | None = None
    """Kept for `explain`. A loaded model has none."""

    @classmethod
    def explanation(cls, classifies: bool) -> str:
        return "activation pattern"

    def _fit(self, samples: Samples) -> None:
        params, self._train = self.params, samples
        self._fits: dict[str, tuple[NDArray[np.float64], LinearFit]] = {}
        for level in _LEVELS[params["level"]]:
            references, vectors = self._training_vectors(samples, level)
            linear = LinearFit.fit(vectors, self.context, params["alpha"], params["class_weight"])
            self._fits[level] = references, linear

    def _training_vectors(self, samples: Samples, level: str) -> tuple[NDArray[np.float64], Samples]:
        """Return each band's reference matrix and the tangent vectors. Trials with one `shrinkage` share them."""
        key, shrinkage = f"tangent_space {level}", self.params["shrinkage"]
        if key not in self.context.cache or self.context.cache[key][0] != shrinkage:
            rows, _ = _at_level(samples, level)
            spaced, weights = _spaced_by_weight(subject_weights(rows, self.context))
            bands = _shrunk(rows.x[spaced], shrinkage).swapaxes(0, 1)
            references = np.stack([mean_riemann(band, tol=_MEAN_TOLERANCE, sample_weight=weights) for band in bands])
            self.context.cache[key] = (
                shrinkage,
                references,
                replace(rows, x=_project(rows.x, references, shrinkage)),
            )
        _, references, vectors = self.context.cache[key]
        return references, vectors

    def _predict(self, samples: Samples) -> NDArray[Any]:
        predictions = []
        for level, (references, linear) in self._fits.items():
            rows, row_of_window = _at_level(samples, level)
            vectors = _project(rows.x, references, self.params["shrinkage"])
            predictions.append(linear.predict(vectors, self._classes)[row_of_window])
        return np.asarray(np.mean(predictions, axis=0))

    def _explain(self, samples: Samples) -> NDArray[np.float64] | None:
        """Return the activation pattern of each band's channels and channel pairs, with the levels weighted equally."""
        if self._train is None:
            return None
        patterns = [
            linear.activation_pattern(self._training_vectors(self._train, level)[1], self.context)
            for level, (_, linear) in self._fits.items()
        ]
        return np.asarray(np.mean([pattern / (pattern.sum() or 1) for pattern in patterns], axis=0))

    def contributions(self, samples: Samples, contrast: NDArray[np.float64]) -> NDArray[np.float64] | None:
        """Return the mean over the levels of coefficient times tangent vector, which is 0 at the training mean."""
        if self._fallback:
            return None
        own = contrast[self._present] if self._classes else contrast * self._spread
        parts = []
        for level, (references, linear) in self._fits.items():
            vectors = _project(_at_level(samples, level)[0].x, references, self.params["shrinkage"])
            parts.append(own[-len(linear.coefficients) :] @ linear.coefficients * vectors.mean(axis=0))
        return np.asarray(np.mean(parts, axis=0))

    def _save(self) -> dict[str, bytes]:
        return {
            f"{level}.safetensors": arrays_to_bytes({"references": references, **vars(linear)})
            for level, (references, linear) in self._fits.items()
        }

    def _load(self, files: Mapping[str, bytes]) -> None:
        self._fits = {}
        for level in _LEVELS[self.params["level"]]:
            arrays = arrays_from_bytes(files[f"{level}.safetensors"])
            self._fits[level] = arrays.pop("references"), LinearFit(**arrays)


def _at_level(samples: Samples, level: str) -> tuple[Samples, Rows]:
    """Return the samples with one row per window or per recording, and the row that each window belongs to."""
    if level == "window":
        return samples, np.arange(len(samples))
    _, first, row = np.unique(samples.recording, return_index=True, return_inverse=True)
    means = np.stack([samples.x[row == index].mean(axis=0, dtype=np.float64) for index in range(len(first))])
    # One gain for all bands keeps their relative power. The geometric mean lets no band dominate it.
    gains = np.exp(np.log(np.trace(means, axis1=2, axis2=3)).mean(axis=1))
    return replace(samples.take(first), x=means / gains[:, None, None, None]), row


def _spaced_by_weight(weights: NDArray[np.float64]) -> tuple[Rows, NDArray[np.float64]]:
    """Return the rows that the Riemannian mean is taken over, and their weights: all, or a systematic sample."""
    if len(weights) <= _MAX_MATRICES_IN_MEAN:
        return np.arange(len(weights)), weights
    points = (np.arange(_MAX_MATRICES_IN_MEAN) + 0.5) / _MAX_MATRICES_IN_MEAN * weights.sum()
    return np.searchsorted(np.cumsum(weights), points), np.ones(_MAX_MATRICES_IN_MEAN)


def _shrunk(matrices: NDArray[Any], shrinkage: float) -> NDArray[np.float64]:
    return shrunk_covariance(matrices.astype(np.float64), shrinkage)


def _project(matrices: NDArray[Any], references: NDArray[np.float64], shrinkage: float) -> NDArray[np.float32]:
    """Project matrices (row, band, channel, channel) to tangent vectors (row, feature), a batch at a time."""
    batches = []
    for start in range(0, len(matrices), _BATCH):
        batch = _shrunk(matrices[start : start + _BATCH], shrinkage)
        bands = [tangent_space(batch[:, band], reference) for band, reference in enumerate(references)]
        batches.append(np.concatenate(bands, axis=1, dtype=np.float32))
    return np.concatenate(batches)
