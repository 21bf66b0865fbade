"""Tests of each feature against the target, by studentised sign flipping in a linear model (Winkler et al. 2014).

The unit is the subject, never the window. The features given in one call are one family for the correction.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from gadray.job.schema import Job
from gadray.stats.baseline_test import ALPHA
from gadray.stats.covariates.confounds import without_target
from gadray.stats.differences.linear_model import LinearModel
from gadray.stats.differences.neighbours import Neighbours
from gadray.stats.metrics import Floats, rows_of_each

FLIPS = 1999
_POOLED_VALUES = 10**6
"""Uncorrected p takes only as many flips as give this many statistics, and at least a tenth of them."""
_BATCH_VALUES = 2**15
_TIE = 1 - 1e-7
_NEGLIGIBLE_VARIANCE_RATIO = 1.1
_SUBJECTS_FOR_A_CURVE = 30
_COLUMNS = ["statistic", "effect", "p", "q", "ci_low", "ci_high", "p_corrected", "cluster"]


@dataclass(frozen=True)
class Units:
    """What is known of each row of the features: a subject or, under `target.per: recording`, a recording."""

    labels: NDArray[Any]
    """Class numbers, or a continuous target."""
    classifies: bool
    subject: NDArray[np.intp]
    family: NDArray[np.intp]
    """Rows of one family are not independent. A subject without relatives is a family."""
    covariates: pd.DataFrame
    """Numbers with NaN, or text. Sites are text."""

    def take(self, rows: NDArray[np.bool_]) -> Units:
        arrays = {name: getattr(self, name)[rows] for name in ("labels", "subject", "family", "covariates")}
        return replace(self, **arrays)

    @property
    def is_paired(self) -> bool:
        """Whether most subjects are in several classes, so that classes are compared within people."""
        return self.classifies and bool(np.mean(_labels_in_each(self.subject, self.labels) > 1) > 0.5)


def group_differences(
    x: NDArray[Any],
    units: Units,
    correction: str = "fdr",
    neighbours: Neighbours | None = None,
    seed: int = 0,
    bands: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Return a row per column of `x` (unit, feature), with NaN where it cannot be tested.

    For classes the statistic is F, and the effect is Hedges' g (second class minus first) or, with more classes,
    partial eta squared. For a continuous target they are t and the partial correlation. `cluster` needs `neighbours`.
    `bands` holds each column's band.
    """
    x = np.asarray(x, dtype=np.float64)
    x = x - x[0]  # Makes a constant feature exactly zero, so that rounding cannot give it an effect.
    table = np.full((x.shape[1], len(_COLUMNS)), np.nan)
    tested, nuisance = _terms(units), _nuisance_terms(units.covariates, len(np.unique(units.family)))
    of_units = LinearModel(tested, nuisance, units.family)
    model, y = _model_for_test(x, tested, nuisance, units) or (of_units, x)
    varies = np.linalg.norm(model.without_nuisance(y), axis=0) > 1e-9 * np.linalg.norm(x, axis=0)
    if model.is_testable and of_units.is_testable and varies.any():
        x, y = x[:, varies], y[:, varies]
        band = np.zeros(len(varies), dtype=np.intp) if bands is None else pd.factorize(np.asarray(bands))[0]
        under = model.statistic(y, band[varies])
        observed = under(np.ones((1, model.blocks)))[0]
        if neighbours:
            neighbours = replace(neighbours, links=neighbours.links[np.flatnonzero(varies)])
        p, q, corrected, cluster = _p_values(model, under, observed, band[varies], correction, neighbours, seed)
        effect, low, high = _effect(*((model, y) if units.is_paired else (of_units, x)), of_units, x, units.classifies)
        statistic = observed**2 if units.classifies and model.terms == 1 else observed
        table[varies] = np.column_stack([statistic, effect, p, q, low, high, corrected, cluster])
    return pd.DataFrame(table, columns=_COLUMNS).assign(n=model.blocks, paired=units.is_paired)


def pairwise_contrasts(
    x: NDArray[Any],
    units: Units,
    order: Sequence[int],
    correction: str = "fdr",
    neighbours: Neighbours | None = None,
    seed: int = 0,
    bands: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Return `group_differences` for each pair of the classes in `order`: `group` minus the earlier `reference`.

    All pairs are one family: q runs over them all, and the other corrections are multiplied by their number.
    """
    tables = []
    for reference, group in combinations([label for label in order if label in units.labels], 2):
        rows = np.isin(units.labels, [reference, group])
        pair = replace(units, labels=(units.labels == group).astype(np.int64)).take(rows)
        table = group_differences(x[rows], pair, correction, neighbours, seed, bands)
        tables.append(table.assign(group=group, reference=reference))
    table = pd.concat(tables)
    tested, q = table["p"].notna().to_numpy(), np.full(len(table), np.nan)
    q[tested] = stats.false_discovery_control(table["p"][tested])
    corrected = q if correction == "fdr" else np.minimum(table["p_corrected"].to_numpy() * len(tables), 1)
    return table.assign(q=q, p_corrected=corrected)


def window_limit(windows: NDArray[Any], labels: NDArray[Any], classifies: bool) -> int | None:
    """Return how many of each unit's windows to use, or None for all, so that their number does not follow the target.

    A mean over fewer windows is noisier and more skewed, which makes a test reject too often if one group has them.
    Welch's test does not cure that in the far tail, on which q depends. The limit is the highest that leaves the
    variance of a mean within 10% between the classes, or the thirds of a continuous target, or leaves no trace of
    an association.
    """
    group = labels if classifies else np.searchsorted(np.quantile(labels, [1 / 3, 2 / 3]), labels)
    members = rows_of_each(group)

    def differs(counts: NDArray[Any], level: float) -> bool:
        variances = [np.mean(1 / counts[rows]) for rows in members]
        if max(variances) <= _NEGLIGIBLE_VARIANCE_RATIO * min(variances):
            return False
        return bool(stats.kruskal(*(counts[rows] for rows in members)).pvalue < level)

    if not differs(windows, ALPHA):
        return None
    return next(int(limit) for limit in np.unique(windows)[::-1] if not differs(np.minimum(windows, limit), 0.5))


def nuisance_columns(job: Job) -> list[str]:
    """Return the columns that the linear model holds beside the target: those of adjust_for, and the sites."""
    names = [*job.evaluation.adjusted_columns, *filter(None, [job.evaluation.group_by])]
    return without_target(job, list(dict.fromkeys(names)))


def _nuisance_terms(covariates: pd.DataFrame, families: int) -> Floats:
    """Return an intercept, a term for each level of text, and a line or a natural cubic spline for each number.

    A missing number is the median, with a term of its own for being missing.
    """
    terms = [np.ones(len(covariates))]
    for _, column in covariates.items():
        if not pd.api.types.is_numeric_dtype(column):
            terms += [column.to_numpy() == level for level in column.unique()]
        elif column.nunique() > 1:
            values = ((column.fillna(column.median()) - column.mean()) / column.std()).to_numpy(np.float64)
            terms += [values, column.isna().to_numpy()]
            knots = np.unique(np.quantile(values, [0.05, 0.35, 0.65, 0.95]))
            if families >= _SUBJECTS_FOR_A_CURVE and len(knots) > 2:
                cubes = np.maximum(values - knots[:, None], 0) ** 3
                slopes = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
                terms += list(slopes[:-1] - slopes[-1])
    return np.column_stack(terms).astype(np.float64)


def _labels_in_each(groups: NDArray[np.intp], labels: NDArray[Any]) -> NDArray[np.intp]:
    return np.unique(np.unique(np.column_stack([groups, labels]), axis=0)[:, 0], return_counts=True)[1]


def _terms(units: Units) -> Floats:
    if units.classifies:
        return (units.labels[:, None] == np.unique(units.labels)[1:]).astype(np.float64)
    return ((units.labels - units.labels.mean()) / (units.labels.std() or 1))[:, None]


def _model_for_test(x: Floats, tested: Floats, nuisance: Floats, units: Units) -> tuple[LinearModel, Floats] | None:
    """Return a model of changes within people, or of the means of families that share a label, if either applies."""

    def means(values: Floats, groups: NDArray[np.intp]) -> Floats:
        return pd.DataFrame(values).groupby(groups).mean().to_numpy()

    if units.is_paired:
        rows = pd.Series(units.subject).duplicated(keep=False).to_numpy()
        people, subject = np.unique(units.subject[rows], return_inverse=True)
        x, tested, nuisance = (part[rows] - means(part[rows], subject)[subject] for part in (x, tested, nuisance))
        return LinearModel(tested, nuisance, units.family[rows], absorbed=len(people)), x
    labels = _labels_in_each(units.family, units.labels)
    if len(labels) < len(x) and labels.max() == 1:
        x, tested, nuisance = (means(part, units.family) for part in (x, tested, nuisance))
        return LinearModel(tested, nuisance, np.arange(len(x))), x
    return None


def _effect(
    model: LinearModel, y: Floats, of_units: LinearModel, x: Floats, classifies: bool
) -> tuple[Floats, Floats, Floats]:
    """Return the effect and its interval: `model`'s slope in `y`, over the SD that `of_units` leaves in `x`.

    The interval adds the slope's variance, as the test has it, to the jackknife variance of the SD.
    """
    fit, squares = model.tested.T @ y, of_units.residuals(x) ** 2
    unexplained = np.maximum(squares.sum(axis=0), 1e-300)
    if model.terms > 1:
        explained = (fit**2).sum(axis=0)
        return explained / (explained + unexplained), np.full(x.shape[1], np.nan), np.full(x.shape[1], np.nan)
    ratio = fit[0] / np.sqrt(unexplained)
    residuals = model.residuals(y) / np.sqrt(unexplained)
    of_slope = ((model.block_sums @ (model.weights * residuals)) ** 2).sum(axis=0)
    of_slope = np.maximum(of_slope, (residuals**2).sum(axis=0) / model.dof)
    # Leaving a family out changes the logarithm of the feature's variance, and that of a continuous target.
    shares = of_units.block_sums @ (squares / unexplained)
    changes = np.log1p(-np.minimum(shares, 0.99))
    if not classifies:
        changes -= np.log1p(-np.minimum(of_units.block_sums @ of_units.tested**2, 0.99))
    of_scale = ratio**2 / 4 * np.maximum(changes.var(axis=0) * len(changes), 2 / len(changes))
    margin = stats.t.ppf(1 - ALPHA / 2, model.sandwich_dof()) * np.sqrt(of_slope + of_scale)
    if classifies:
        scale = np.sqrt(of_units.dof) / model.norm * (1 - 3 / (4 * of_units.dof - 1))
        return scale * ratio, scale * (ratio - margin), scale * (ratio + margin)
    fisher_z, margin = np.arcsinh(ratio), margin / np.hypot(1, ratio)
    return np.tanh(fisher_z), np.tanh(fisher_z - margin), np.tanh(fisher_z + margin)


def _p_values(
    model: LinearModel,
    under: Callable[[Floats], Floats],
    observed: Floats,
    band: NDArray[np.intp],
    correction: str,
    neighbours: Neighbours | None,
    seed: int,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each feature's p, q, corrected p, and the rank of its cluster by mass. Outside clusters these are 1, NaN.

    The statistic is studentised, so the features share one null distribution (Storey and Tibshirani 2003). Their own
    would take far more flips to reach a small q, and are too narrow in the far tail when a small group varies more.
    A band's least variance is its own, and so is its null distribution: that counts where it gives the larger p.
    """
    threshold = stats.f.isf(neighbours.threshold, model.terms, min(model.dof, model.blocks - 1)) if neighbours else 0
    threshold = np.sqrt(threshold) if model.terms == 1 else threshold
    clustered = neighbours if correction == "cluster" else None
    to_pool = int(np.clip(_POOLED_VALUES // len(observed), FLIPS // 10, FLIPS))
    signs: Floats = np.where(np.random.default_rng(seed).integers(0, 2, (FLIPS, model.blocks), dtype=bool), 1.0, -1.0)
    signs = signs[:to_pool] if correction == "fdr" else signs
    step = max(_BATCH_VALUES // (max(len(model.basis), len(observed)) * model.basis.shape[1]), 32)
    (reached, in_band), largest, bands = np.zeros((2, len(observed))), [], rows_of_each(band)
    for first in range(0, len(signs), step):
        maps = under(signs[first : first + step])
        if len(pooled := abs(maps[: max(to_pool - first, 0)])):
            reached += _reaching(abs(observed), pooled)
            for columns in bands:
                in_band[columns] += _reaching(abs(observed[columns]), pooled[:, columns]) / len(columns)
        largest.append((clustered.clusters(maps, threshold)[1] if clustered else abs(maps)).max(axis=1))
    p = np.maximum((1 + reached) / (1 + to_pool * len(observed)), np.minimum(in_band / to_pool, 1))
    q, size, rank = stats.false_discovery_control(p), abs(observed), np.full(len(p), np.nan)
    if correction == "fdr":
        return p, q, q, rank
    if clustered:
        (cluster,), (size,) = clustered.clusters(observed[None], threshold)
        by_mass = np.argsort(-size, kind="stable")[: np.count_nonzero(size)]
        rank[by_mass] = pd.factorize(cluster[by_mass])[0] + 1
    return p, q, (1 + _reaching(size, np.concatenate(largest))) / (1 + FLIPS), rank


def _reaching(observed: Floats, null: Floats) -> NDArray[np.intp]:
    """Return how many of the null values are at least as large as each observed one."""
    return null.size - np.searchsorted(np.sort(null, axis=None), _TIE * observed)
