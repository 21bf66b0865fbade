"""Everybody's z-scores against a cohort's reference group, each from norms that never saw that person."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gadray.job.schema import Job
from gadray.stats.covariates.confounds import column_values, families
from gadray.stats.metrics import Floats
from gadray.stats.norms import Covariates, Norms

_MOST_FOLDS = 30
_FEWEST_IN_A_QUICK_RUN = 6
Features = Callable[[NDArray[np.intp]], Floats]
"""Returns (recording, column), with whatever must be fitted, such as microstate maps, fitted on the given rows."""


@dataclass(frozen=True)
class ReferenceGroup:
    rows: NDArray[np.intp]
    """One recording of each reference subject: the first whose covariates are known."""
    family: NDArray[np.intp]
    """For every recording of the cohort."""
    covariates: Covariates

    @classmethod
    def of(cls, job: Job, used: pd.DataFrame) -> ReferenceGroup | None:
        """Return the group among a run's usable recordings, or None if it has no norms."""
        if job.norms is None:
            return None
        covariates = {name: column_values(used[f"column_{name}"]) for name in job.norms.covariates}
        known = used["in_norms"].to_numpy(dtype=bool, copy=True)
        for values in covariates.values():
            known &= np.isfinite(values) if values.dtype.kind == "f" else values != ""
        subject = np.unique(used["subject"].to_numpy(str), return_inverse=True)[1]
        level = pd.Index(job.within.levels).get_indexer(used["level"]) if job.within else np.zeros(len(used))
        rows = np.flatnonzero(known)[np.argsort(level[known], kind="stable")]
        rows = np.sort(rows[np.unique(subject[rows], return_index=True)[1]])
        if len(rows) < _FEWEST_IN_A_QUICK_RUN + 2 * len(covariates):
            return None
        return cls(rows, families(job, used)[subject], covariates)

    def norms(self, x: Floats, block: NDArray[Any], rows: NDArray[np.intp] | None = None) -> Norms:
        """Return the norms of these reference recordings, by default of all."""
        rows = self.rows if rows is None else rows
        return Norms.fit(x[rows], block, {name: values[rows] for name, values in self.covariates.items()})

    def deviations(self, features: Features, block: NDArray[Any]) -> tuple[Floats, NDArray[Any]]:
        """Return each recording's z-scores and flag. The norms leave out that person, and any relatives."""
        members = np.unique(self.family[self.rows])
        fold = np.where(np.isin(self.family, members), np.searchsorted(members, self.family) % _MOST_FOLDS, -1)
        z, flags = np.empty((len(fold), len(block))), np.empty(len(fold), dtype=object)
        for number in np.unique(fold):
            tested, rows = fold == number, self.rows[fold[self.rows] != number]
            x, own = features(rows), {name: values[tested] for name, values in self.covariates.items()}
            z[tested], flags[tested] = self.norms(x, block, rows).deviations(x[tested], own)
        return z, flags


def blocks_of(columns: pd.DataFrame) -> NDArray[np.intp]:
    """Return a number for each feature and band. Items that are no electrodes, such as "A coverage", go by kind."""
    kind = columns["item"].str.extract(r"^\S+ (\S+)", expand=False).fillna("")
    return columns.groupby([columns["feature"], columns["band"], kind], sort=False).ngroup().to_numpy()
