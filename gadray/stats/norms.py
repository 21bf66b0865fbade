"""Norms: the distribution of each feature in a reference group, and anybody's z-scores against it.

A feature is first made symmetric by Box and Cox's transformation. Its mean then follows the covariates as a spline,
and its spread as a log-linear model (Rutherford et al. 2022, doi:10.1038/s41596-022-00696-5; Li et al. 2022,
doi:10.1016/j.neuroimage.2022.119190). A new value is referred to Student's t distribution, which allows for a small
reference group (Crawford and Garthwaite 2006, doi:10.1037/0894-4105.20.3.259).
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict
from scipy import special

from gadray.models.adjustment import Term, design_matrix, is_known, terms_of_column
from gadray.stats.metrics import Floats, rows_of_each

BEYOND = 1.96
"""The z-score that 5% of the reference group's values pass, to either side."""
_POWERS = (1.0, 0.5, 0.0, -0.5, 1.5, 2.0)
_FEWEST_FOR_SPREAD = 30
_LARGEST_Z = 8.0
Covariates = Mapping[str, NDArray[Any]]


class _Block(BaseModel):
    """The norms of one feature in one band. Its electrodes share the transformation and the trend of their spread."""

    model_config = ConfigDict(allow_inf_nan=False)

    columns: list[int]
    power: float
    """Box and Cox's, or 1 for a feature that may be negative."""
    scale: list[float]
    """Each column's typical value, by which it is divided first."""
    slopes: list[list[float]]
    """(term, column)."""
    spread: list[float]
    """0 for a column that does not vary."""
    trend: list[float]
    """Of the logarithm of the variance, for each term."""
    inverse: list[list[float]]
    """(term, term): gives the uncertainty of the mean."""
    dof: int


class Norm(BaseModel):
    """It holds no single subject's features."""

    subjects: int
    terms: list[Term]
    ranges: dict[str, tuple[float, float]]
    """The least and the greatest reference value of each numeric covariate."""
    blocks: list[_Block]

    @classmethod
    def fit(cls, x: Floats, block: NDArray[Any], covariates: Covariates) -> Self:
        """Fit on (subject, column), a row for each reference subject. `block` names each column's feature and band."""
        terms = [term for name, values in covariates.items() for term in terms_of_column(name, values, splines=True)]
        design = _with_intercept(design_matrix(terms, covariates, len(x)))
        straight = np.array([False, *(not isinstance(level, list) for _, level, _ in terms)])
        blocks = [_fit_block(x[:, columns], columns, design, straight) for columns in rows_of_each(block)]
        ranges = {name: (v.min(), v.max()) for name, v in covariates.items() if v.dtype.kind == "f"}
        return cls(subjects=len(x), terms=terms, ranges=ranges, blocks=blocks)

    def z(self, x: Floats, covariates: Covariates) -> Floats:
        """Return z-scores (row, column). A covariate beyond the reference group's range counts as that range's end."""
        held = {name: v.clip(*self.ranges[name]) if name in self.ranges else v for name, v in covariates.items()}
        design, z = _with_intercept(design_matrix(self.terms, held, len(x))), np.full(x.shape, np.nan)
        for block in self.blocks:
            y = _transformed(x[:, block.columns] / block.scale, block.power)
            variance = np.exp(design @ block.trend) + np.einsum("rt,tu,ru->r", design, block.inverse, design)
            spread = np.outer(np.sqrt(variance), [value or np.nan for value in block.spread])
            t = (y - design @ block.slopes) / spread
            z[:, block.columns] = np.sign(t) * np.minimum(-special.ndtri(special.stdtr(block.dof, -abs(t))), _LARGEST_Z)
        return z

    def describes(self, covariates: Covariates) -> NDArray[np.bool_]:
        """Return for each row whether all its covariates are given, and are of a kind that the reference group has."""
        levels = {name: [level for column, level, _ in self.terms if column == name] for name in covariates}
        return np.all([is_known(name, values, levels[name]) for name, values in covariates.items()], axis=0)

    def outside(self, covariates: Covariates, row: int) -> list[str]:
        """Return a phrase for each of a row's covariates that lies beyond the reference group's range."""
        return [
            f"{name} is {value:g}, outside the reference group's {low:g} to {high:g}"
            for name, (low, high) in self.ranges.items()
            if (value := covariates[name][row]) < low or value > high
        ]


class Norms(BaseModel):
    """The norms by the covariates, and those of the whole group for a person whose covariates are not known."""

    overall: Norm
    by_covariates: Norm | None = None

    @classmethod
    def fit(cls, x: Floats, block: NDArray[Any], covariates: Covariates) -> Self:
        by_covariates = Norm.fit(x, block, covariates) if covariates else None
        return cls(overall=Norm.fit(x, block, {}), by_covariates=by_covariates)

    @property
    def numeric_covariates(self) -> list[str]:
        return list(self.by_covariates.ranges) if self.by_covariates else []

    def deviations(self, x: Floats, covariates: Covariates) -> tuple[Floats, list[str]]:
        """Return the z-scores (row, column), and for each row why they may not hold, or an empty text."""
        z, norm = self.overall.z(x, {}), self.by_covariates
        if norm is None:
            return z, [""] * len(x)
        known, unknown = norm.describes(covariates), f"not by {' and '.join(covariates)}: a value is missing or new"
        flags = ["; ".join(norm.outside(covariates, row)) if known[row] else unknown for row in range(len(x))]
        return np.where(known[:, None], norm.z(x, covariates), z), flags


def _with_intercept(design: Floats) -> Floats:
    return np.column_stack([np.ones(len(design)), design])


def _transformed(ratio: Floats, power: float) -> Floats:
    return ratio if power == 1 else special.boxcox(np.maximum(ratio, 1e-6), power)


def _fit_block(x: Floats, columns: NDArray[np.intp], design: Floats, straight: NDArray[np.bool_]) -> _Block:
    varies, is_positive = np.ptp(x, axis=0) > 1e-9 * abs(x).max(axis=0), bool((x > 0).all())
    scale = np.exp(np.log(x).mean(axis=0)) if is_positive else np.ones(x.shape[1])
    hat = design @ np.linalg.pinv(design)

    def residuals(power: float) -> Floats:
        y = _transformed(x / scale, power)[:, varies]
        return y - hat @ y

    # Over their geometric mean the values need no Jacobian, so the likeliest power leaves the smallest residuals.
    power = min(_POWERS if is_positive else [1.0], key=lambda p: np.log((residuals(p) ** 2).sum(axis=0) + 1e-300).sum())
    trend = np.zeros(design.shape[1])
    if len(x) >= _FEWEST_FOR_SPREAD and straight.any() and varies.any():
        squares = residuals(power) ** 2 / np.maximum(1 - hat.diagonal(), 0.05)[:, None]
        trend[straight] = _variance_trend((squares / (squares.mean(axis=0) + 1e-300)).mean(axis=1), design[:, straight])
    weights = np.exp(-design @ trend / 2)[:, None]
    y, solver = weights * _transformed(x / scale, power), np.linalg.pinv(weights * design)
    slopes, dof = solver @ y, len(x) - round(float(np.trace(hat)))
    spread = varies * np.sqrt(((y - weights * design @ slopes) ** 2).sum(axis=0) / max(dof, 1))
    arrays = {"scale": scale, "slopes": slopes, "spread": spread, "trend": trend, "inverse": solver @ solver.T}
    listed = {name: values.tolist() for name, values in arrays.items()}
    return _Block(columns=columns.tolist(), power=power, dof=max(dof, 1), **listed)


def _variance_trend(squares: Floats, terms: Floats) -> Floats:
    """Return the slopes of a gamma regression of squared residuals, shrunk to 0 unless they stand out from chance."""
    design = _with_intercept(terms)
    solver, slopes = np.linalg.pinv(design), np.zeros(design.shape[1])
    for _ in range(25):
        slopes += solver @ (squares * np.exp(-design @ slopes) - 1).clip(max=10) / 2
    noise = np.var(squares * np.exp(-design @ slopes), ddof=design.shape[1]) * np.linalg.matrix_rank(terms)
    signal = float(((terms @ slopes[1:]) ** 2).sum())
    return slopes[1:] * max(1 - 2 * noise / signal, 0) if signal > 0 else 0 * slopes[1:]
