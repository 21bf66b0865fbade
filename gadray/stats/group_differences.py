"""Which features differ between groups, or follow a score. Subjects are the unit, never windows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special, stats

from gadray.stats.metrics import Floats


def group_differences(subject_means: NDArray[Any], labels: NDArray[Any], classes: Sequence[str]) -> pd.DataFrame:
    """A row per column of `subject_means` (subject, feature): statistic, effect, p and q.

    `labels` are scores or class numbers. For classes the statistic is the one-way ANOVA's F, and
    the effect is Hedges' g (second class minus first) or, with more classes, eta squared. For a score they
    are t and Pearson's r. q is Benjamini and Hochberg's. A feature that cannot be tested has NaN.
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


def _correlation(x: Floats, scores: Floats) -> tuple[Floats, Floats, Floats]:
    x, y, degrees = x - x.mean(axis=0), scores - scores.mean(), len(scores) - 2
    r = (y @ x / (np.linalg.norm(x, axis=0) * np.linalg.norm(y))).clip(-1, 1)
    t = r * np.sqrt(degrees / (1 - r**2))
    return t, r, 2 * special.stdtr(degrees, -abs(t))


def _anova(x: Floats, labels: NDArray[Any], classes: Sequence[str]) -> tuple[Floats, Floats, Floats]:
    """scipy's f_oneway keeps to itself the sums of squares that the effect sizes need."""
    _, group, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    means = np.array([x[group == number].mean(axis=0) for number in range(len(sizes))])
    between, within = sizes @ (means - x.mean(axis=0)) ** 2, ((x - means[group]) ** 2).sum(axis=0)
    groups, degrees = len(sizes) - 1, len(x) - len(sizes)
    f = (between / groups) / (within / degrees)
    if len(classes) == 2:
        effect = (means[-1] - means[0]) / np.sqrt(within / degrees) * (1 - 3 / (4 * degrees - 1))
    else:
        effect = between / (between + within)
    return f, effect, special.fdtrc(groups, degrees, f)
