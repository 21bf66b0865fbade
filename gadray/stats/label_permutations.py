"""Permutations of labels that keep what the null hypothesis leaves alone: kinship, visits, sites and covariates."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from gadray.keys import derive_seed
from gadray.models.adjustment import covariate_terms
from gadray.stats.metrics import Floats

_Order = NDArray[np.intp]
_SWAP_ROUNDS = 30
_CHAINS = 128
"""Conditional permutations are drawn so many at a time, so that each is the same however many are asked for."""


class LabelPermutations:
    """Labels move between blocks, which are families or else subjects, and only within a site.

    With covariates they move as the covariates make likely, so that permuted labels follow the covariates as the true
    ones do: the conditional permutation test of Berrett et al. (doi:10.1111/rssb.12340).
    """

    def __init__(
        self,
        labels: NDArray[Any],
        classes: int,
        block: NDArray[Any],
        seed: int,
        sites: NDArray[Any] | None = None,
        covariates: Mapping[str, NDArray[Any]] | None = None,
    ) -> None:
        """`block`, numbered from 0, `sites` and each of `covariates` have an entry for each label."""
        self._block, self._classes, self._seed, self._covariates = block, classes, seed, covariates
        self._sizes = np.bincount(block)
        self._targets = self._block_means(np.eye(classes)[labels] if classes else labels[:, None])
        # Relatives at two sites change places only with another family that is spread in the same way.
        spread = None if sites is None else pd.Series(sites).groupby(block).agg(lambda own: "\n".join(sorted(set(own))))
        self._sites = np.zeros(len(self._sizes)) if spread is None else spread.to_numpy(str)
        one_each = (labels == labels[np.unique(block, return_index=True)[1]][block]).all()
        self._any_size = np.ptp(self._sizes) > 0 and (one_each or self._size_follows_labels())
        self._chains: dict[int, _Order] = {}

    def order(self, number: int) -> _Order:
        """Return, for each label, the position of the one that replaces it. Permutation 0 changes nothing."""
        if number == 0:
            return np.arange(len(self._block))
        seed = derive_seed(self._seed, "permutation", number)
        return self._taking(self._conditional(number), seed) if self._covariates else self.shuffle(seed)

    def shuffle(self, seed: int) -> _Order:
        """Return such an order without regard to the covariates."""
        if self._any_size:
            return self._taking(permuted(np.arange(len(self._sizes)), seed, self._sites), seed)
        return permuted(np.arange(len(self._block)), seed, self._sites, self._block)

    def _taking(self, donor: _Order, seed: int) -> _Order:
        """Give each block its donor's labels in a random order, starting again if they are too few."""
        shuffled = np.lexsort((np.random.default_rng([seed, 1]).random(len(self._block)), self._block))
        starts, donor = np.cumsum(self._sizes) - self._sizes, donor[self._block]
        within = np.argsort(np.argsort(self._block, kind="stable")) - starts[self._block]
        return shuffled[starts[donor] + within % self._sizes[donor]]

    def _block_means(self, values: NDArray[Any]) -> Floats:
        sums = np.zeros((len(self._sizes), values.shape[1]))
        np.add.at(sums, self._block, values)
        return sums / self._sizes[:, None]

    def _size_follows_labels(self) -> bool:
        """Return whether blocks of different sizes differ in their labels, as when only patients come back.

        Exchanging equal sizes alone is exact, but would then keep that difference in every permutation.
        """
        from scipy.stats import kruskal

        columns = [column for column in self._targets.T if np.ptp(column) > 1e-9]
        return any(kruskal(*(c[self._sizes == size] for size in np.unique(self._sizes))).pvalue < 0.05 for c in columns)

    def _conditional(self, number: int) -> _Order:
        batch, chain = divmod(number, _CHAINS)
        if batch not in self._chains:
            rng = np.random.default_rng(derive_seed(self._seed, "conditional", batch))
            self._chains[batch] = self._swaps.draw(_CHAINS, rng)
        return self._chains[batch][:, chain]

    @cached_property
    def _swaps(self) -> ConditionalSwaps:
        terms = self._block_means(covariate_terms(self._covariates or {}, len(self._block)))
        terms = np.hstack([terms / np.maximum(terms.std(axis=0), 1e-9), self._sites[:, None] == np.unique(self._sites)])
        rng = np.random.default_rng(derive_seed(self._seed, "conditional"))
        return ConditionalSwaps(self._targets, _natural_parameters(terms, self._targets), rng, self._sites)


def _natural_parameters(terms: Floats, targets: Floats) -> Floats:
    """Return each row's values whose product with a row of `targets` is the log-likelihood, up to constants.

    They come from a regression on the terms: linear for one column, and logistic for the shares of several classes.
    """
    if targets.shape[1] == 1:
        weights, _, rank, _ = np.linalg.lstsq(terms, targets)
        variance = float(np.sum((targets - terms @ weights) ** 2)) / max(len(targets) - int(rank), 1)
        return (terms @ weights - targets.mean()) / max(variance, 1e-12)
    from sklearn.linear_model import LogisticRegression

    row, label = np.nonzero(targets)
    natural = np.zeros_like(targets)
    if len(set(label)) > 1:
        fit = LogisticRegression(alpha=0.1, max_iter=1000).fit(terms[row], label, targets[row, label])
        natural[:, fit.classes_] = np.log(np.maximum(fit.predict_proba(terms), 1e-9))
    return natural


class ConditionalSwaps:
    """Draws orders of the targets in proportion to their likelihood, by Berrett's pairwise swaps.

    One chain runs backwards from the real order, and all run forwards from its end, so that the real order is
    exchangeable with the others even if the chains have not mixed.
    """

    def __init__(
        self, targets: Floats, natural: Floats, rng: np.random.Generator, sites: NDArray[Any] | None = None
    ) -> None:
        self._targets, self._natural = targets, natural
        groups = [np.arange(len(targets))] if sites is None else [np.flatnonzero(sites == s) for s in np.unique(sites)]
        self._rounds = [
            np.hstack([rng.permutation(rows)[: len(rows) // 2 * 2].reshape(2, -1) for rows in groups])
            for _ in range(_SWAP_ROUNDS)
        ]
        self._start = self._run(np.arange(len(targets))[:, None], self._rounds[::-1], rng)

    def draw(self, count: int, rng: np.random.Generator) -> _Order:
        """Return (row, permutation)."""
        return self._run(np.tile(self._start, count), self._rounds, rng)

    def _run(self, order: _Order, rounds: list[NDArray[Any]], rng: np.random.Generator) -> _Order:
        for first, second in rounds:
            one, other = order[first], order[second]
            change = self._targets[other] - self._targets[one]
            log_odds = np.einsum("upc,uc->up", change, self._natural[first] - self._natural[second])
            swap = rng.random(log_odds.shape) < special.expit(log_odds)
            order[first], order[second] = np.where(swap, other, one), np.where(swap, one, other)
        return order


def permuted(
    labels: NDArray[Any], seed: int, groups: NDArray[Any] | None = None, subject: NDArray[Any] | None = None
) -> NDArray[Any]:
    """Return the labels permuted among the subjects, within each of `groups` (indexed by subject) if given.

    `subject` numbers each label's subject from 0, where a subject has several. Subjects with equally many then
    exchange theirs as a whole, and each subject's are shuffled too: the multi-level block permutation of
    Winkler et al. (2015, doi:10.1016/j.neuroimage.2015.05.092).
    """
    rng = np.random.default_rng(seed)
    subject = np.arange(len(labels)) if subject is None else subject
    counts = np.bincount(subject)
    groups = np.zeros(len(counts)) if groups is None else groups
    order, starts = np.argsort(subject, kind="stable"), np.cumsum(counts) - counts
    result = labels.copy()
    for group in np.unique(groups):
        for count in np.unique(counts[groups == group]):
            rows = order[starts[(groups == group) & (counts == count), None] + np.arange(count)]
            donors = rng.permutation(rows)
            result[rows] = labels[rng.permuted(donors, axis=1) if count > 1 else donors]
    return result
