"""From each view of a recording to a kernel. Everything here is fitted on training rows, and never sees a label."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gadray.features.spectra import pack_hermitian, unpack_hermitian
from gadray.matrices import inverse_root, whitened_logarithms
from gadray.models.adjustment import Adjustment, adjustment_steps
from gadray.models.protocol import Context, Rows, Samples, fit_steps, transformed

Floats = NDArray[np.float64]
_Vectors = NDArray[np.float32]
_BATCH_VALUES = 2**21
_PATH_POINTS = 48
_LEAST_SPREAD = 1e-5
"""A feature whose standard deviation is under this share of the view's largest value holds only rounding."""


@dataclass(frozen=True)
class ViewKernel:
    """The kernel of one view, between any recording and the training recordings that serve as landmarks.

    Matrices are projected into the tangent space at their training mean and get a linear kernel. Other views get a
    Gaussian kernel, unless a linear one is asked for. Each kernel is scaled to a variance of 1.
    """

    whitening: NDArray[Any]
    """(band, channel, channel): the inverse square root of the mean matrices. Empty for other views."""
    steps: list[Adjustment]
    """The adjustment, if any, which comes after the projection."""
    mean: _Vectors
    inverse_spread: _Vectors
    landmarks: _Vectors
    """(landmark, feature), standardised."""
    width: float
    """The median squared distance between landmarks for a Gaussian kernel, or 0 for a linear one."""
    variance: float
    centre: Floats
    """(landmark,): the mean of the kernel's values over the training rows."""

    @classmethod
    def fit(
        cls, samples: Samples, weights: Floats, landmarks: Rows, gaussian: bool, context: Context
    ) -> tuple[Self, Floats]:
        """Return the kernel of the view in `samples.x`, and its values (row, landmark) for these training rows."""
        share = weights / weights.sum()
        matrices = samples.x.ndim == 4
        whitening = _whitening(samples.x, share) if matrices else np.empty(0)
        # Tangent vectors are close to normal as they are, and their kernel is linear.
        steps = adjustment_steps(context, normal_scores=not matrices)
        samples = fit_steps(steps, replace(samples, x=_vectors(samples.x, whitening)))
        mean = np.einsum("r,rf->f", share, samples.x).astype(np.float32)
        vectors = samples.x - mean
        spread = np.sqrt(np.einsum("r,rf,rf->f", share, vectors, vectors))
        varying = spread > _LEAST_SPREAD * np.abs(samples.x).max()
        inverse_spread = (varying / np.where(varying, spread, 1)).astype(np.float32)
        vectors *= inverse_spread

        kernel = cls(whitening, steps, mean, inverse_spread, vectors[landmarks], 0.0, 1.0, np.empty(0))
        products, norms = kernel._products(vectors)
        if gaussian and not matrices:
            distances = (norms[landmarks, None] + norms[landmarks] - 2 * products[landmarks]).ravel()
            apart = distances[distances > 1e-6]
            kernel = replace(kernel, width=float(np.median(apart)) if len(apart) else 1.0)
        values = kernel._values(products, norms)
        among = values[landmarks]
        variance = max(float(among.diagonal().mean() - among.mean()), 1e-6)
        return replace(kernel, variance=variance, centre=share @ values / variance), values / variance

    def __call__(self, samples: Samples) -> Floats:
        """Return the kernel's values (row, landmark) for the view in `samples.x`."""
        samples = transformed(self.steps, replace(samples, x=_vectors(samples.x, self.whitening)))
        return self._values(*self._products((samples.x - self.mean) * self.inverse_spread))

    def contributions(self, samples: Samples, coefficients: Floats) -> Floats:
        """Split the rows' mean of `self(samples) @ coefficients`, less its value at the training mean, by feature.

        For a linear kernel that is exact. A Gaussian one's gradient is integrated along the straight path from the
        mean (Sundararajan et al. 2017, doi:10.48550/arXiv.1703.01365), which has the same sum.
        """
        samples = transformed(self.steps, replace(samples, x=_vectors(samples.x, self.whitening)))
        x, landmarks = ((samples.x - self.mean) * self.inverse_spread).astype(np.float64), self.landmarks.astype(float)
        products, norms = self._products(x.astype(np.float32))
        if not self.width:
            return (x * ((self._values(np.ones_like(products), norms) * coefficients) @ landmarks)).mean(axis=0)
        gradient, (points, weights) = np.zeros_like(x), np.polynomial.legendre.leggauss(_PATH_POINTS)
        for share, weight in zip((points + 1) / 2, weights / 2, strict=True):
            pulls = self._values(share * products, share**2 * norms) * coefficients
            gradient += 2 * weight / self.width * (pulls @ landmarks - share * x * pulls.sum(axis=1, keepdims=True))
        return (x * gradient).mean(axis=0)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return all but the steps as real arrays."""
        return {
            "whitening": pack_hermitian(self.whitening) if np.iscomplexobj(self.whitening) else self.whitening,
            "mean": self.mean,
            "inverse_spread": self.inverse_spread,
            "landmarks": self.landmarks,
            "centre": self.centre,
            "scalars": np.array([self.width, self.variance, np.iscomplexobj(self.whitening)]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]], steps: list[Adjustment]) -> Self:
        width, variance, is_complex = arrays["scalars"].tolist()
        whitening = unpack_hermitian(arrays["whitening"]) if is_complex else arrays["whitening"]
        mean, inverse_spread, landmarks = arrays["mean"], arrays["inverse_spread"], arrays["landmarks"]
        return cls(whitening, steps, mean, inverse_spread, landmarks, width, variance, arrays["centre"])

    def _products(self, vectors: _Vectors) -> tuple[Floats, Floats]:
        """Return the inner products with the landmarks, and each vector's squared norm."""
        landmarks = self.landmarks.astype(np.float64)
        products = [vectors[rows].astype(np.float64) @ landmarks.T for rows in _batches(vectors)]
        return np.concatenate(products), _squared_norms(vectors)

    def _values(self, products: Floats, norms: Floats) -> Floats:
        own = _squared_norms(self.landmarks)
        if self.width:
            return np.exp(-(norms[:, None] + own - 2 * products) / self.width) / self.variance
        # Vectors are drawn halfway to a common length, so that a recording with a bad channel cannot dominate.
        typical = max(own.mean(), 1)
        return products / np.sqrt(np.outer(norms + typical, own + typical) / 4) / self.variance


def unit_views(samples: Samples, unit: NDArray[Any]) -> list[Floats]:
    """Return any model's features as tables (unit, feature) of each unit's mean, with matrices in tangent space."""
    _, first, number = np.unique(unit, return_index=True, return_inverse=True)
    averaging = csr_array((1 / np.bincount(number)[number], (number, np.arange(len(unit)))))
    tables = []
    for view in [samples.x[name] for name in samples.x.dtype.names or ()] or [samples.x]:
        means = (averaging @ view.reshape(len(view), -1)).reshape(len(first), *view.shape[1:])
        whitening = _whitening(means, np.full(len(first), 1 / len(first))) if view.ndim == 4 else np.empty(0)
        tables.append(_vectors(means, whitening).astype(np.float64))
    return tables


def _squared_norms(vectors: _Vectors) -> Floats:
    return np.einsum("rf,rf->r", vectors, vectors, dtype=np.float64)


def _batches(x: NDArray[Any]) -> list[slice]:
    step = max(_BATCH_VALUES // x[0].size, 1)
    return [slice(first, first + step) for first in range(0, len(x), step)]


def _powers(matrices: NDArray[Any]) -> Floats:
    """Return the mean power over channels, as (row, band)."""
    return matrices.diagonal(axis1=2, axis2=3).real.mean(axis=-1, dtype=np.float64)


def _whitening(matrices: NDArray[Any], share: Floats) -> NDArray[Any]:
    """Return the inverse square root of the mean matrices. Each has a power of 1 first, so that none dominates."""
    whitening = inverse_root(np.einsum("rb,rbij->bij", share[:, None] / _powers(matrices), matrices))
    return (whitening + whitening.conj().mT) / 2


def _vectors(view: NDArray[Any], whitening: NDArray[Any]) -> _Vectors:
    """Return (row, feature), with the features in the order of the view's `Feature.items`."""
    if not whitening.size:
        return view.reshape(len(view), -1).astype(np.float32)
    return np.concatenate([_tangent_vectors(view[rows], whitening) for rows in _batches(view)])


def _tangent_vectors(matrices: NDArray[Any], whitening: NDArray[Any]) -> _Vectors:
    # One gain for all bands keeps their relative power. The geometric mean lets no band dominate it.
    tangent = whitened_logarithms(matrices, whitening, np.log(_powers(matrices)).mean(axis=1))
    entries = pack_hermitian(tangent) if np.iscomplexobj(tangent) else tangent[..., *np.triu_indices(len(whitening[0]))]
    return entries.reshape(len(matrices), -1).astype(np.float32, copy=False)
