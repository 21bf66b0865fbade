"""Mass-univariate tests of each feature against the target. The unit is the subject, never the window."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special, stats

from gadray.stats.baseline_test import ALPHA
from gadray.stats.metrics import Floats, rows_of_each

_NEGLIGIBLE_VARIANCE_RATIO = 1.1


def group_differences(
    subject_means: NDArray[Any], labels: NDArray[Any], classes: Sequence[str], subject: NDArray[Any] | None = None
) -> pd.DataFrame:
    """Return a row per column of `subject_means` (subject, feature): statistic, effect, p and q.

    `labels` are class numbers or a continuous target. For classes the statistic is the one-way ANOVA's F, and
    the effect is Hedges' g (second class minus first) or, with more classes, eta squared. For a continuous
    target they are t and Pearson's r. q is the Benjamini-Hochberg adjusted p. An untestable feature has NaN.

    Where the rows are recordings, `subject` gives each one's subject, and the statistic and p are cluster-robust.
    """
    x = np.asarray(subject_means, dtype=np.float64)
    x = x - x[0]  # Makes a constant feature exactly zero, so that rounding cannot give it an effect.
    with np.errstate(divide="ignore", invalid="ignore"):
        if not classes:
            statistic, effect, p = _correlation(x, labels.astype(np.float64))
        else:
            statistic, effect, p = _anova(x, labels, classes)
        if subject is not None and len(np.unique(subject)) < len(subject):
            statistic, p = _cluster_robust(x, labels, bool(classes), subject)
    q, tested = p.copy(), ~np.isnan(p)
    q[tested] = stats.false_discovery_control(p[tested])
    return pd.DataFrame({"statistic": statistic, "effect": effect, "p": p, "q": q})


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


def _cluster_robust(x: Floats, labels: NDArray[Any], classifies: bool, subject: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return F, or t for a continuous target, and p, with the covariance from leaving out one subject at a time."""
    terms = labels[:, None] == np.unique(labels)[1:] if classifies else (labels - labels.mean())[:, None]
    design = np.column_stack([np.ones(len(x)), terms])
    coefficients, gram = np.linalg.lstsq(design, x, rcond=None)[0], design.T @ design
    residual, clusters, tested = x - design @ coefficients, rows_of_each(subject), terms.shape[1]
    covariance = np.zeros((x.shape[1], tested, tested))
    for rows in clusters:
        shift = (np.linalg.pinv(gram - design[rows].T @ design[rows]) @ design[rows].T @ residual[rows])[1:].T
        covariance += shift[:, :, None] * shift[:, None, :] * (1 - 1 / len(clusters))
    slopes, dof = coefficients[1:].T, len(clusters) - tested
    wald = np.einsum("fi,fij,fj->f", slopes, np.linalg.pinv(covariance, hermitian=True), slopes)
    f = np.where(x.any(axis=0), wald / tested * dof / (len(clusters) - 1), np.nan)  # Hotelling's scaling.
    return f if classifies else np.sign(slopes[:, 0]) * np.sqrt(f), special.fdtrc(tested, dof, f)


def _correlation(x: Floats, target: Floats) -> tuple[Floats, Floats, Floats]:
    x, y, dof = x - x.mean(axis=0), target - target.mean(), len(target) - 2
    r = (y @ x / (np.linalg.norm(x, axis=0) * np.linalg.norm(y))).clip(-1, 1)
    t = r * np.sqrt(dof / (1 - r**2))
    return t, r, 2 * special.stdtr(dof, -abs(t))


def _anova(x: Floats, labels: NDArray[Any], classes: Sequence[str]) -> tuple[Floats, Floats, Floats]:
    """Return F, the effect size and p. SciPy's f_oneway does not expose the sums of squares that effect sizes need."""
    _, group, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    means = np.array([x[group == number].mean(axis=0) for number in range(len(sizes))])
    between, within = sizes @ (means - x.mean(axis=0)) ** 2, ((x - means[group]) ** 2).sum(axis=0)
    groups, dof = len(sizes) - 1, len(x) - len(sizes)
    f = (between / groups) / (within / dof)
    if len(classes) == 2:
        effect = (means[-1] - means[0]) / np.sqrt(within / dof) * (1 - 3 / (4 * dof - 1))
    else:
        effect = between / (between + within)
    return f, effect, special.fdtrc(groups, dof, f)
