"""The tests of each feature against the target, their three corrections, and the intervals of their effect sizes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks.error_rates.harness import Fired, Interval, Section
from gadray.features.protocol import pair_names
from gadray.io.electrodes import positions
from gadray.job.schema import DEFAULT_CHANNELS
from gadray.stats.baseline_test import ALPHA
from gadray.stats.differences.feature_tests import Units, group_differences, pairwise_contrasts
from gadray.stats.differences.neighbours import Neighbours

BANDS = {"theta": (4, 8), "alpha": (8, 13), "beta": (13, 30)}
_PLANTED = ("P3", "P4", "O1", "O2")
_SITES = 4
_POWER_SHARE = 0.25


@cache
def layout(connections: bool) -> tuple[Neighbours, np.ndarray, np.ndarray]:
    """Return the columns' neighbours, the matrix that makes noise smooth over them, and which have the effect."""
    names = list(DEFAULT_CHANNELS)
    places = np.array(list(positions(names).values()))
    similarity = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 0.08)
    items, planted = names, np.isin(names, _PLANTED)
    if connections:
        first, second = np.triu_indices(len(names), 1)
        items, planted = pair_names(names), planted[first] & planted[second]
        similarity = similarity[first][:, first] * similarity[second][:, second]
    bands = list(BANDS)[: 2 if connections else 3]
    across = 0.4 ** abs(np.subtract.outer(range(len(bands)), range(len(bands))))
    neighbours = Neighbours.of([(band, item) for band in bands for item in items], BANDS)
    return neighbours, np.linalg.cholesky(np.kron(across, similarity)).T, np.kron(np.equal(bands, "alpha"), planted) > 0


@dataclass(frozen=True)
class Cohort:
    sizes: tuple[int, ...] = (20, 20)
    """Of each class, controls first. One number stands for a skewed continuous target."""
    spread: float = 1.0
    """The SD of the last class."""
    skew: float = 0.0
    """The SD of the features' logarithm, or 0 for normal features."""
    sites: bool = False
    curved_age: bool = False
    rows: str = ""
    """twins, visits (two for each patient), siblings (half of the pairs differ in class) or paired."""
    connections: bool = False
    spread_in_one_band: bool = False

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, Units, np.ndarray, float]:
        """Return features without an effect, their units, each row's dose of an effect, and the pooled SD."""
        classifies, mixing = len(self.sizes) > 1, layout(self.connections)[1]
        labels = np.repeat(np.arange(len(self.sizes)), self.sizes) if classifies else rng.gamma(4, 4, self.sizes[0])
        subject = family = np.arange(len(labels))
        if self.rows == "visits":
            subject = family = np.repeat(subject, 1 + labels)
            labels = labels[subject]
        elif self.rows == "paired":
            subject = family = subject % self.sizes[0]
        elif self.rows:
            family = subject // 2
            if self.rows == "siblings":
                mixed = np.arange(len(family) // 4, 3 * len(family) // 4)
                family[mixed] = len(family) + np.arange(len(mixed)) % (len(mixed) // 2)
        x = rng.normal(size=(len(labels), len(mixing)))
        if self.rows:
            x = np.sqrt(0.2) * x + np.sqrt(0.8) * rng.normal(size=(family.max() + 1, len(mixing)))[family]
        x = x @ mixing
        if self.skew:
            x = (np.exp(self.skew * x - self.skew**2 / 2) - 1) / np.sqrt(np.expm1(self.skew**2))
        dose = (labels == len(self.sizes) - 1).astype(float) if classifies else (labels - 16) / 16
        spread = np.where(dose > 0, self.spread, 1)
        wider = slice(x.shape[1] // 3, 2 * x.shape[1] // 3) if self.spread_in_one_band else slice(None)
        x[:, wider] *= spread[:, None]
        covariates = pd.DataFrame(index=range(len(x)))
        if self.sites:
            site = np.argsort(np.argsort(dose + rng.normal(size=len(x)))) * _SITES // len(x)
            x += rng.normal(size=(_SITES, x.shape[1]))[site]
            covariates["site"] = site.astype(str)
        if self.curved_age:
            covariates["age"] = age = rng.normal(size=len(x)) + dose
            x += 0.4 * age[:, None] ** 2
        return x, Units(labels, classifies, subject, family, covariates), dose, float(np.sqrt(np.mean(spread**2)))


def trial(cohort: Cohort, rng: np.random.Generator) -> Iterator[Fired | Interval]:
    neighbours, _, planted = layout(cohort.connections)
    x, units, dose, sd = cohort.draw(rng)
    shift = (0.4 if cohort.rows == "paired" else 1.0) * np.sqrt(40 / sum(cohort.sizes)) * rng.choice([-1, 1])
    seed, first = int(rng.integers(2**31)), int(np.flatnonzero(planted)[0])
    shifted, classes = x + shift * np.outer(dose, planted), range(len(cohort.sizes))
    bands = np.repeat(list(BANDS), 120 if cohort.connections else len(DEFAULT_CHANNELS))[: len(planted)].tolist()
    for null in (True, False) if rng.random() < _POWER_SHARE else (True,):
        features, counted = (x, np.arange(len(planted))) if null else (shifted, np.flatnonzero(planted))
        for correction in ("max_t", "cluster"):
            table = group_differences(features, units, correction, neighbours, seed, bands).loc[counted]
            if correction == "max_t":
                yield Fired("One test", table["p"][first] < ALPHA, null)
                yield Fired("`fdr`", (table["q"] < ALPHA).any(), null)
            yield Fired(f"`{correction}`", (table["p_corrected"] < ALPHA).any(), null)
        if len(classes) > 2:
            pairs = pairwise_contrasts(features, units, classes, seed=seed, bands=bands).loc[counted]
            yield Fired("Pairs, `fdr`", (pairs["q"][null | (pairs["group"] == 2)] < ALPHA).any(), null)
    if len(classes) > 2:
        row = pairwise_contrasts(shifted[:, [first]], units, [0, 2]).iloc[0]
        sd = np.sqrt(np.average([1, cohort.spread**2], weights=cohort.sizes[::2]))
    else:
        row = group_differences(shifted[:, [first]], units).iloc[0]
    truth = shift / sd if units.classifies else shift / 2 / np.hypot(1, shift / 2)
    yield Interval("Effect size", row["ci_low"], row["ci_high"], truth)


def _at_both_sizes(name: str, cohort: Cohort, large: tuple[int, ...]) -> dict[str, Cohort]:
    return {f"{name}, {' + '.join(map(str, c.sizes))}": c for c in (cohort, replace(cohort, sizes=large))}


COHORTS = {
    **_at_both_sizes("Equal groups", Cohort(), (50, 50)),
    **_at_both_sizes("Patients' SD 1.5", Cohort((30, 10), spread=1.5), (85, 15)),
    **_at_both_sizes("Skewed", Cohort((30, 10), skew=0.7), (85, 15)),
    **_at_both_sizes("Skewed and patients' SD 1.5", Cohort((30, 10), spread=1.5, skew=0.7), (85, 15)),
    **_at_both_sizes(
        "Skewed and patients' SD 1.5 in one band",
        Cohort((30, 10), spread=1.5, skew=0.7, spread_in_one_band=True),
        (85, 15),
    ),
    **_at_both_sizes("Sites", Cohort(sites=True), (50, 50)),
    **_at_both_sizes("Curved effect of age", Cohort(curved_age=True), (50, 50)),
    **_at_both_sizes("Twins", Cohort(rows="twins"), (70, 30)),
    **_at_both_sizes("Patients seen twice", Cohort(rows="visits"), (70, 30)),
    **_at_both_sizes("Skewed score and features", Cohort((40,), skew=0.7), (100,)),
    "Siblings, 20 + 20": Cohort(rows="siblings"),
    "Two conditions, skewed, 20 people": Cohort(rows="paired", skew=0.7),
    "Three classes, last SD 1.5, 20 + 12 + 8": Cohort((20, 12, 8), spread=1.5),
    "Connections, patients' SD 1.5, 30 + 10": Cohort((30, 10), spread=1.5, connections=True),
}
SECTION = Section(
    "Group differences",
    "A family is 16 electrodes in 3 bands, or 120 connections in 2, with noise that is smooth over both. A correction "
    "fires if anything in the family passes it, and has power if one of the planted columns does: four electrodes in "
    "one band, or their six connections. They are shifted up or down by 1 SD for 40 subjects, 0.63 for 100, and 0.4 "
    "between conditions. Skewed features are log-normal, with a skewness of 2.9. Sites differ by 1 SD and in their "
    "share of patients, patients are 1 SD older, and relatives or visits share 80% of their variance. "
    "Power is measured on a quarter of the cohorts.",
    {name: partial(trial, cohort) for name, cohort in COHORTS.items()},
    order=60,
)
