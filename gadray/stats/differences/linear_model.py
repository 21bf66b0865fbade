"""A linear model of many features at once, with a sandwich variance and its distribution under sign flipping."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from gadray.stats.metrics import Floats, rows_of_each

_TINY = 1e-9


class LinearModel:
    """Tests some terms (row, term) in the presence of nuisance terms. Only rows of different blocks are independent.

    `absorbed` counts the terms that were taken out of the data beforehand, such as a mean for each person.
    """

    def __init__(self, tested: Floats, nuisance: Floats, block: NDArray[np.intp], absorbed: int = 0) -> None:
        self.nuisance = _orthonormal(nuisance)
        partial = self.without_nuisance(tested)
        self.norm = float(np.linalg.norm(partial))
        self.terms, block = tested.shape[1], np.unique(block, return_inverse=True)[1]
        self.blocks, self._block = int(block.max()) + 1, block
        axes = _orthonormal(partial)
        self.dof = len(block) - absorbed - axes.shape[1] - self.nuisance.shape[1]
        self.is_testable = axes.shape[1] == self.terms > 0 and self.dof > 0 and self.blocks > self.terms + 1
        if not self.is_testable:
            return
        self.tested = partial / self.norm if self.terms == 1 else axes
        self.basis = np.column_stack([self.tested, self.nuisance])
        self.block_sums = sparse.csr_array((np.ones(len(block)), (block, np.arange(len(block)))))
        self.weights = _corrected_for_leverage(self.tested, self.basis, block)
        self._loadings = [self.block_sums @ (weight[:, None] * self.basis) for weight in self.weights.T]

    def without_nuisance(self, x: Floats) -> Floats:
        return x - self.nuisance @ (self.nuisance.T @ x)

    def residuals(self, x: Floats) -> Floats:
        return x - self.basis @ (self.basis.T @ x)

    def sandwich_dof(self) -> float:
        """Return Bell and McCaffrey's degrees of freedom of the first term's variance."""
        loadings, own = self._loadings[0], self.block_sums @ self.weights[:, 0] ** 2
        shared = (loadings**2).sum(axis=1)
        return float((own - shared).sum() ** 2 / (own @ (own - 2 * shared) + ((loadings.T @ loadings) ** 2).sum()))

    def statistic(self, x: Floats, band: NDArray[np.intp]) -> Callable[[Floats], Floats]:
        """Return a function from signs (flip, block) to (flip, feature): t for one term, and otherwise F.

        The signs multiply the residuals of the nuisance terms (Freedman and Lane), and the whole model is fitted again.
        The sandwich variance allows for unequal spreads, but is far too small when a small group happens to miss the
        long tail of a skewed feature. So it is at least the classical variance times the mean ratio of the two, over
        all features or those of the same `band`, where that is above 1. A group that varies more does so in many.
        """
        residuals, band = self.without_nuisance(x), np.unique(band, return_inverse=True)[1]
        in_band = np.eye(band.max() + 1)[band] / np.bincount(band)
        total = (residuals**2).sum(axis=0)
        scores = [self.block_sums @ (weight[:, None] * residuals) for weight in self.weights.T]
        pairs = list(combinations_with_replacement(range(self.terms), 2))
        products = {(j, k): (scores[j] * scores[k]).sum(axis=0) for j, k in pairs}

        def covariance(signs: Floats, fit: Floats, j: int, k: int) -> Floats:
            # The sum over blocks of (sign x score - loadings @ fit) for two terms, multiplied out so that no array has
            # an axis for flips, blocks and features at once.
            first, second = self._loadings[j], self._loadings[k]
            cross = _flipped_sums(signs, second, scores[j])
            cross += cross if j == k else _flipped_sums(signs, first, scores[k])
            rest = (first.T @ second @ fit.reshape(len(fit), -1)).reshape(fit.shape) - cross
            return products[j, k] + np.einsum("tsf,tsf->sf", fit, rest)

        def under(signs: Floats) -> Floats:
            fit = _flipped_sums(signs[:, self._block], self.basis, residuals)
            classical = np.maximum(total - np.einsum("tsf,tsf->sf", fit, fit), _TINY * total) / self.dof
            sandwich, tested = {(j, k): covariance(signs, fit, j, k) for j, k in pairs}, fit[: self.terms]
            ratio = sum(sandwich[j, j] for j in range(self.terms)) / (self.terms * classical)
            least = classical * np.maximum(ratio @ in_band, ratio.mean(axis=1, keepdims=True)).clip(1)[:, band]
            if self.terms == 1:
                return fit[0] / np.sqrt(np.maximum(sandwich[0, 0], least))
            wald = _quadratic_form(sandwich, list(tested), _TINY * classical)
            return np.minimum(wald, (tested**2).sum(axis=0) / least) / self.terms

        return under


def _flipped_sums(signs: Floats, terms: Floats, x: Floats) -> Floats:
    """Return the sums over rows of sign x term x feature, as (term, flip, feature)."""
    return ((terms.T[:, None] * signs).reshape(-1, len(x)) @ x).reshape(terms.shape[1], len(signs), -1)


def _orthonormal(columns: Floats) -> Floats:
    """Return axes for the columns' span. They are of the order of 1, so a tiny direction is rounding error."""
    if not columns.size:
        return columns[:, :0]
    axes, lengths, _ = linalg.svd(columns, full_matrices=False)
    return axes[:, lengths > 1e-7]


def _corrected_for_leverage(tested: Floats, basis: Floats, block: NDArray[np.intp]) -> Floats:
    """Return the terms as the CR2 sandwich weighs them, which for two groups of single rows is Welch's variance."""
    if block.max() + 1 == len(block):
        return tested * _inverse_root(1 - (basis**2).sum(axis=1))[:, None]
    weights = np.empty_like(tested)
    for rows in rows_of_each(block):
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - basis[rows] @ basis[rows].T)
        weights[rows] = (vectors * _inverse_root(values)) @ (vectors.T @ tested[rows])
    return weights


def _inverse_root(values: Floats) -> Floats:
    return (values > _TINY) / np.sqrt(np.maximum(values, _TINY))


def _quadratic_form(upper: dict[tuple[int, int], Floats], vector: list[Floats], least: Floats) -> Floats:
    """Return v' M^-1 v for arrays of small matrices, by elimination. NumPy's solver takes one matrix at a time."""
    total = np.zeros_like(vector[0])
    for j in range(len(vector)):
        pivot = np.maximum(upper[j, j], least)
        total += vector[j] ** 2 / pivot
        for k in range(j + 1, len(vector)):
            share = upper[j, k] / pivot
            vector[k] = vector[k] - share * vector[j]
            for m in range(k, len(vector)):
                upper[k, m] = upper[k, m] - share * upper[j, m]
    return total
