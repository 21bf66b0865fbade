"""Mass-univariate tests of each feature against the target. The unit is the subject, never the window."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special, stats

from gadray.stats.metrics import Floats


def group_differences(subject_means: NDArray[Any], labels: NDArray[Any], classes: Sequence[str]) -> pd.DataFrame:
    """Return a row per column of `subject_means` (subject, feature): statistic, effect, p and q.

    `labels` are class numbers or a continuous target. For classes the statistic is the one-way ANOVA's F, and
    the effect is Hedges' g (second class minus first) or, with more classes, eta squared. For a continuous
    target they are t and Pearson's r. q is the Benjamini-Hochberg adjusted p. An untestable feature has NaN.
    """
    x = np.asarray(subject_means, dtype=np.float64)
    x = x - x[0]  # Makes a constant feature exactly zero, so that rounding cannot give it an effect.
    with np.errstate(divide="ignore", invalid="ignore"):
        if not classes:
            statistic, effect, p = _correlation(x, labels.astype(np.float64))
        else:
            statistic, effect, p = _anova(x, labels, classes)
    q, tested = p.copy(), ~np.isnan(p)
    q[tested] = stats.false_discovery_control(p[tested])
    return pd.DataFrame({"statistic": statistic, "effect": effect, "p": p, "q": q})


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
