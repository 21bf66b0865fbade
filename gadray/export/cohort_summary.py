"""What a model file holds of its cohort, so that a sheet can set one person against it. It names nobody."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, PositiveFloat, model_validator
from scipy import special

from gadray.job.schema import Job
from gadray.stats.calibration import calibrate
from gadray.stats.deviations import ReferenceGroup, blocks_of
from gadray.stats.norms import BEYOND, Norms
from gadray.store.feature_means import feature_means

if TYPE_CHECKING:
    from gadray.store.study import Study

_MOST_NAMED = 3


class _Summary(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class SpectrumRange(_Summary):
    """Where a new person's spectrum, averaged over the channels, lies 95 times in 100."""

    group: str
    relative: bool
    """Whether each spectrum is in dB above its own mean, because the model does not see the amplifier's gain."""
    frequencies: list[float]
    low: list[float]
    middle: list[float]
    high: list[float]


class SavedNorms(_Summary):
    group: str
    window: PositiveFloat
    covariates: list[str]
    norms: Norms
    maps: list[list[float]] | None
    """The reference group's microstate maps, if that is one of the features."""
    by_chance: tuple[float, float]
    """The median and the 90th percentile of the held-out reference subjects' numbers of values beyond 1.96."""


class CohortSummary(_Summary):
    held_out: dict[str, list[list[float]]]
    """By true class or group, each person's held-out probabilities after calibration, or predicted value. Sorted."""
    spectrum: SpectrumRange
    norms: SavedNorms | None = None

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if not all(self.held_out.values()) or len({len(row) for own in self.held_out.values() for row in own}) != 1:
            raise ValueError("its held-out predictions are incomplete")
        return self


def spectrum_db(spectrum: Any, relative: bool) -> Any:
    """Return a recording's spectrum (channel, frequency) as the sheet draws it."""
    power = 10 * np.log10(np.maximum(np.asarray(spectrum, dtype=np.float64).mean(axis=0), 1e-30))
    return power - power.mean() * relative


def summarise_cohort(
    study: Study, predictions: pd.DataFrame, calibration: list[float], deviations: pd.DataFrame, ignores_gain: bool
) -> CohortSummary:
    """Return the summary, from the exported choice's out-of-fold `predictions` and the run's table `deviations`."""
    reference, summaries = ReferenceGroup.of(study.job, study.recordings), study.summaries()
    rows = reference.rows if reference else np.unique(study.subject_of, return_index=True)[1]
    spectra = np.array([spectrum_db(summaries[row].spectrum, ignores_gain) for row in rows])
    margin = special.stdtrit(len(rows) - 1, 0.975) * np.sqrt(1 + 1 / len(rows)) * spectra.std(axis=0, ddof=1)
    limits = {
        name: (spectra.mean(axis=0) + side * margin).tolist()
        for name, side in (("low", -1), ("middle", 0), ("high", 1))
    }
    group = _reference_name(study.job) if reference else "the whole training cohort"
    spectrum = SpectrumRange(
        group=group, relative=ignores_gain, frequencies=summaries[0].frequencies.tolist(), **limits
    )
    norms = _norms(study, reference, deviations) if reference and len(deviations) else None
    return CohortSummary(held_out=_held_out(study, predictions, calibration), spectrum=spectrum, norms=norms)


def _reference_name(job: Job) -> str:
    assert job.norms
    (column, values), *others = job.norms.where.items()
    names_people = column.casefold() == job.data.id_column.casefold() or len(values) > _MOST_NAMED
    named = "" if others or names_people else f" ({column} {' or '.join(map(str, values))})"
    return f"the reference group{named}"


def _norms(study: Study, reference: ReferenceGroup, deviations: pd.DataFrame) -> SavedNorms:
    given = feature_means(study, min(study.job.windows.seconds))
    maps, columns = given.maps(reference.rows), pd.DataFrame(given.columns, columns=["feature", "band", "item"])
    own = deviations[deviations["recording"].isin(study.recordings["recording"].iloc[reference.rows])]
    counts = (own["z"].abs() > BEYOND).groupby(own["recording"], observed=True).sum()
    return SavedNorms(
        group=_reference_name(study.job),
        window=given.window,
        covariates=list(reference.covariates),
        norms=reference.norms(given.means(maps), blocks_of(columns)),
        maps=None if maps is None else maps.tolist(),
        by_chance=tuple(counts.quantile([0.5, 0.9])),
    )


def _held_out(study: Study, predictions: pd.DataFrame, calibration: list[float]) -> dict[str, list[list[float]]]:
    """Return one prediction for each person and group, from one repeat: a mean over repeats would be less noisy."""
    classes, rows = study.classes, predictions.astype({"subject": str, "recording": str})
    values = [f"proba_{name}" for name in classes] or ["predicted"]
    rows = rows.groupby(["repeat", "subject", "recording", "true"], observed=True)[values].mean().reset_index()
    rows["group"] = rows["true"].astype(str) if classes else _thirds(rows)
    rows = rows.sort_values("true", kind="stable").drop_duplicates(["subject", "group"])
    predicted = (calibrate(rows[values].to_numpy(), calibration) if classes else rows[values].to_numpy()).round(6)
    names = [name for name in classes or rows["group"].unique() if (rows["group"] == name).any()]
    return {name: sorted(predicted[rows["group"] == name].tolist()) for name in names}


def _thirds(rows: pd.DataFrame) -> pd.Series:
    """Return the range of the third of a continuous target that each row lies in."""
    third = np.searchsorted(rows["true"].quantile([1 / 3, 2 / 3]).to_numpy(), rows["true"])
    ends = rows["true"].groupby(third).transform("min"), rows["true"].groupby(third).transform("max")
    return pd.Series(
        [f"{low:.3g}" + f" to {high:.3g}" * (high > low) for low, high in zip(*ends, strict=True)], rows.index
    )
