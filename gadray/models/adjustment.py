"""Removes covariates and site effects from a model's input. It is fitted on training data, and never sees a label.

- Covariates: cross-validated confound regression (Snoek et al. 2019, doi:10.1016/j.neuroimage.2018.09.074).
  A number enters as a restricted cubic spline, so that a curved effect goes too.
- Sites, in a table of features: ComBat (Johnson et al. 2007, doi:10.1093/biostatistics/kxj037), which here shrinks
  only the variances. A shrunk mean leaves a little of the site in every feature, and a model adds those up.
- Sites, in covariance matrices: re-centring (Zanini et al. 2018, doi:10.1109/TBME.2017.2742541).

A table's features first become normal scores. Subtracting a fit from a skewed or discrete feature would write the
covariate into it, where a tree finds it (Hamdan et al. 2023, doi:10.1093/gigascience/giad071).

The target is not protected as a covariate, as ComBat allows: among many features, the error of that estimate would
leave a trace of the site which predicts the target.
"""

import io
import json
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from gadray.errors import InputError
from gadray.matrices import inverse_root, of_eigenvalues
from gadray.models.protocol import Context, Samples, Step

_Floats = NDArray[np.float64]
_Columns = Mapping[str, NDArray[Any]]
_BATCH_ROWS = 1024
_QUANTILES = np.linspace(0.5 / 64, 1 - 0.5 / 64, 64)
"""Normal scores are interpolated between these quantiles of the training rows."""
_MOST_QUANTILE_ROWS = 5000
Term = tuple[str, str | list[float] | None, float]
"""A column; a level of it, None for its number, or three knots for a spline's term; and the term's training mean."""


def adjustment_steps(context: Context, normal_scores: bool = True) -> list[Adjustment]:
    """Return the adjustment that the context asks for, if any."""
    wanted = context.adjust_for or context.harmonize
    return [Adjustment({"normal_scores": normal_scores, "splines": True}, context)] if wanted else []


class Adjustment(Step):
    """Takes the covariates' and the sites' effects out of `x`: (row, feature) or (row, band, channel, channel).

    A missing value, an unseen level and an unseen site count as the training average.
    """

    defaults: ClassVar = {"normal_scores": False, "splines": False}

    terms: list[Term]
    site_column: str | None
    sites: list[str]
    arrays: dict[str, _Floats]

    def fit(self, samples: Samples) -> None:
        """Fit on each subject's mean, so that long recordings weigh no more than short ones.

        A subject whose covariates change has a mean for each of their values.
        """
        context = self.context
        names = [*context.adjust_for, *filter(None, [context.harmonize])]
        keys = pd.DataFrame(dict(enumerate([samples.subject, *(samples.covariates[name] for name in names)])))
        group = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
        first = np.unique(group, return_index=True)[1]
        columns = {name: samples.covariates[name][first] for name in names}

        self.terms = [
            term for name in context.adjust_for for term in terms_of_column(name, columns[name], self.params["splines"])
        ]
        design = design_matrix(self.terms, columns, len(first))
        site_names = _as_text(columns[context.harmonize]) if context.harmonize else np.full(len(first), "")
        self.site_column, self.sites = context.harmonize, sorted(set(site_names.tolist()) - {""})
        site = pd.Index(self.sites).get_indexer(site_names)

        def means(transform: Callable[[_Floats, int], _Floats] = lambda x, _: x) -> _Floats:
            parts = (transform(samples.x[group == number].astype(np.float64), number) for number in range(len(first)))
            return np.stack([part.mean(axis=0) for part in parts])

        if samples.x.ndim == 2:
            self.arrays = {}
            if self.params["normal_scores"]:
                spaced = samples.x[:: -(-len(samples) // _MOST_QUANTILE_ROWS)]
                self.arrays["quantiles"] = np.quantile(spaced.astype(np.float64), _QUANTILES, axis=0)
                samples = replace(samples, x=_normal_scores(samples.x, self.arrays["quantiles"]))
            self.arrays |= _fit_table(means(), design, site, len(self.sites))
        else:
            self.arrays = _fit_recentring(means(), site, len(self.sites))
            tangents = means(lambda x, number: _to_tangent(x, self.arrays["whitening"][site[number]]))
            self.arrays["slopes"] = _least_squares(design, (tangents - tangents.mean(axis=0)).reshape(len(first), -1))

    def transform(self, samples: Samples) -> NDArray[Any]:
        design = design_matrix(self.terms, samples.covariates, len(samples))
        site = self._site_numbers(samples)
        adjust = _adjusted_table if samples.x.ndim == 2 else _adjusted_matrices
        if "quantiles" in self.arrays:  # A model file of an earlier release has none.
            samples = replace(samples, x=_normal_scores(samples.x, self.arrays["quantiles"]))
        x = np.empty_like(samples.x)
        for first in range(0, len(x), _BATCH_ROWS):
            rows = slice(first, first + _BATCH_ROWS)
            x[rows] = adjust(samples.x[rows].astype(np.float64), design[rows], site[rows], self.arrays)
        return x

    def terms_of(self, samples: Samples) -> _Floats:
        """Return (row, term): all that was regressed out, each on a scale near 1, and an indicator for each site."""
        design = design_matrix(self.terms, samples.covariates, len(samples))
        sites = self._site_numbers(samples)[:, None] == np.arange(len(self.sites))
        return np.hstack([design / np.maximum(design.std(axis=0), 1e-9), sites])

    def explain(self, importance: _Floats) -> _Floats:
        return importance

    def save(self) -> dict[str, bytes]:
        buffer = io.BytesIO()
        arrays: dict[str, Any] = self.arrays
        np.savez(buffer, json=json.dumps([self.terms, self.site_column, self.sites]), **arrays)
        return {"adjustment": buffer.getvalue()}

    def load(self, files: Mapping[str, bytes]) -> None:
        with np.load(io.BytesIO(files["adjustment"]), allow_pickle=False) as archive:
            self.arrays = dict(archive)
        terms, self.site_column, self.sites = json.loads(str(self.arrays.pop("json")))
        self.terms = [tuple(term) for term in terms]

    def cautions(self, covariates: _Columns) -> list[str]:
        """Return a phrase for each column that holds a value for which no adjustment was learnt."""
        phrases = []
        for column in dict.fromkeys(column for column, _, _ in self.terms):
            levels = [level for name, level, _ in self.terms if name == column]
            if not is_known(column, covariates[column], levels).all():
                phrases.append(f"not adjusted for {column}, whose value is missing or new")
        if self.site_column and not np.isin(_as_text(covariates[self.site_column]), self.sites).all():
            phrases.append(f"not harmonized, since its {self.site_column} was not in the training data")
        return phrases

    def _site_numbers(self, samples: Samples) -> NDArray[np.intp]:
        """Return each row's position in `sites`. An unseen site gets -1: the arrays' last row changes nothing."""
        if self.site_column is None:
            return np.full(len(samples), -1)
        return pd.Index(self.sites).get_indexer(_as_text(samples.covariates[self.site_column]))


def _as_text(values: NDArray[Any]) -> NDArray[np.str_]:
    """Return labels as text, with "" where they are missing. Sites and levels may be numbered."""
    if values.dtype.kind in "fiu":
        return np.array(["" if np.isnan(value) else f"{value:.15g}" for value in values], dtype=str)
    return np.char.lower(values.astype(str))


def _as_numbers(column: str, values: NDArray[Any]) -> _Floats:
    try:
        return (values if values.dtype.kind in "fiu" else np.where(values == "", "nan", values)).astype(np.float64)
    except ValueError:
        raise InputError(f"{column} holds text here, and numbers in the training data. Give it as numbers.") from None


def covariate_terms(columns: _Columns, rows: int) -> _Floats:
    """Return the centred terms (row, term) by which the adjustment would describe these columns."""
    return design_matrix(
        [term for name, values in columns.items() for term in terms_of_column(name, values, True)], columns, rows
    )


def terms_of_column(column: str, values: NDArray[Any], splines: bool) -> list[Term]:
    """Return the terms of a column of numbers, or one for each level of a column of text."""
    if values.dtype.kind not in "fiu":
        text = _as_text(values)
        levels, counts = np.unique(text[text != ""], return_counts=True)
        return [(column, str(level), float(count / counts.sum())) for level, count in zip(levels, counts, strict=True)]
    known = values[np.isfinite(values)].astype(np.float64)
    if not len(known):
        return []
    knots = _knots(known) if splines else []
    curved = [[knot, *knots[-2:]] for knot in knots[:-2]]
    return [(column, None, float(known.mean())), *((column, own, float(_spline(known, own).mean())) for own in curved)]


def _knots(values: _Floats) -> list[float]:
    """Return the knots that Harrell advises: three for a small sample, four from 30 values and five from 100."""
    count, outer = (3, 0.1) if len(values) < 30 else (4, 0.05) if len(values) < 100 else (5, 0.05)
    return np.unique(np.quantile(values, np.linspace(outer, 1 - outer, count), method="nearest")).tolist()


def _spline(values: _Floats, knots: list[float]) -> _Floats:
    """Return the term of a restricted cubic spline for the first of these knots. The others are the last two."""
    own, before_last, last = knots
    cubes = [np.maximum(values - knot, 0) ** 3 for knot in knots]
    restricted = cubes[0] - (cubes[1] * (last - own) - cubes[2] * (before_last - own)) / (last - before_last)
    return restricted / (last - own) ** 2


def is_known(column: str, values: NDArray[Any], levels: list[Any]) -> NDArray[np.bool_]:
    return np.isfinite(_as_numbers(column, values)) if None in levels else np.isin(_as_text(values), levels)


def design_matrix(terms: list[Term], columns: _Columns, rows: int) -> _Floats:
    """Return the centred design matrix (row, term), with 0 where a value is unknown."""
    design = np.zeros((rows, len(terms)))
    for number, (column, level, mean) in enumerate(terms):
        values = columns[column]
        known = is_known(column, values, [other for name, other, _ in terms if name == column])
        term = _as_text(values) == level if isinstance(level, str) else _as_numbers(column, values)
        design[known, number] = (_spline(term[known], level) if isinstance(level, list) else term[known]) - mean
    return design


def _normal_scores(x: NDArray[Any], quantiles: _Floats) -> NDArray[Any]:
    """Return each value as the standard normal one that has its rank among the training rows.

    A value that many rows share gets a random rank among theirs, drawn from its own row's content.
    """
    scores, grid = np.empty_like(x), ndtri(_QUANTILES)
    for first in range(0, len(x), _BATCH_ROWS):
        rows = x[first : first + _BATCH_ROWS].astype(np.float64)
        below = sum((rows > quantile).astype(np.int8) for quantile in quantiles)
        upper = np.clip(below, 1, len(grid) - 1)
        low, high = (np.take_along_axis(quantiles, index, axis=0) for index in (upper - 1, upper))
        between = np.clip((rows - low) / np.where(high > low, high - low, np.inf), -1, 2)
        found = grid[upper - 1] + between * (grid[upper] - grid[upper - 1])
        tied = sum((rows == quantile).astype(np.int8) for quantile in quantiles)
        for row in np.flatnonzero(np.any(np.greater(tied, 1), axis=1)):
            count, start = np.asarray(tied)[row], np.asarray(below)[row]
            draw = np.random.default_rng(zlib.crc32(rows[row].round(4).tobytes())).random(len(count))
            found[row] = np.where(
                count > 1, ndtri(np.clip((start + draw * count) / len(grid), 1e-3, 1 - 1e-3)), found[row]
            )
        scores[first : first + _BATCH_ROWS] = np.where(quantiles[0] < quantiles[-1], found, 0)
    return scores


def _least_squares(design: _Floats, values: _Floats) -> _Floats:
    """Return the coefficients (term, feature). Terms are scaled first, so that their units do not decide the rank."""
    size = np.linalg.norm(design, axis=0)
    size[size < 1e-9] = np.inf
    return np.linalg.pinv(design / size, rcond=1e-8) @ values / size[:, None]


def _fit_table(x: _Floats, design: _Floats, site: NDArray[np.intp], sites: int) -> dict[str, _Floats]:
    mean = x.mean(axis=0)
    members = (site[:, None] == np.unique(site)).astype(np.float64)
    # Covariates are regressed within sites, so that a site's age is not mistaken for its effect or the reverse.
    within = [values - members @ _least_squares(members, values) for values in (design, x)]
    slopes = _least_squares(*within)
    shift, scale = np.zeros((sites + 1, x.shape[1])), np.ones((sites + 1, x.shape[1]))
    spread = np.sqrt(((within[1] - within[0] @ slopes) ** 2).mean(axis=0))
    varying = spread > 1e-9 * np.abs(x).max(axis=0)
    if sites > 1:
        residuals = x - mean - design @ slopes
        for number in range(sites):
            own = residuals[site == number]
            shift[number] = own.mean(axis=0)
            if len(own) > 1 and varying.sum() > 1:
                scale[number, varying] = np.sqrt(_shrunk_variances(own[:, varying] / spread[varying]))
    return {"mean": mean, "slopes": slopes, "shift": shift, "scale": scale}


def _shrunk_variances(standardised: _Floats) -> _Floats:
    """Return one site's variance of each feature, shrunk across features by parametric empirical Bayes."""
    count, observed = len(standardised), standardised.var(axis=0, ddof=1)
    # The inverse gamma prior, by the method of moments.
    typical, scatter = max(observed.mean(), 1e-12), max(observed.var(ddof=1), 1e-12)
    shape, rate = 2 + typical**2 / scatter, typical + typical**3 / scatter
    return (rate + (count - 1) * observed / 2) / (count / 2 + shape - 1)


def _adjusted_table(x: _Floats, design: _Floats, site: NDArray[np.intp], fit: Mapping[str, _Floats]) -> _Floats:
    return fit["mean"] + (x - fit["mean"] - design @ fit["slopes"] - fit["shift"][site]) / fit["scale"][site]


def _fit_recentring(matrices: _Floats, site: NDArray[np.intp], sites: int) -> dict[str, _Floats]:
    """Return the inverse square root of each site's Riemannian mean and, last, of the whole training set's."""
    from gadray.models.classic.tangent_space import mean_riemann  # pyRiemann is slow to import.

    subsets = [*(matrices[site == number] for number in range(sites)), matrices]
    centres = np.array([[mean_riemann(band, tol=1e-5) for band in subset.swapaxes(0, 1)] for subset in subsets])
    return {
        "whitening": inverse_root(centres),
        "colouring": of_eigenvalues(centres[-1], np.sqrt),
    }


def _to_tangent(matrices: _Floats, whitening: _Floats) -> _Floats:
    return of_eigenvalues(whitening @ matrices @ whitening, np.log)


def _adjusted_matrices(x: _Floats, design: _Floats, site: NDArray[np.intp], fit: Mapping[str, _Floats]) -> _Floats:
    """Move each site's mean to the training mean, and regress the covariates out in the tangent space there."""
    whitening = fit["whitening"][site]
    if design.size:
        x = of_eigenvalues(_to_tangent(x, whitening) - (design @ fit["slopes"]).reshape(x.shape), np.exp)
    else:
        x = whitening @ x @ whitening
    return fit["colouring"] @ x @ fit["colouring"]
