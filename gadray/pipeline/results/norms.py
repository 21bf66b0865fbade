"""The tables of norms and of microstates: each recording's deviations, the cohort's maps, and their statistics."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gadray.features.microstates import Microstates, explained_variance, fit_maps, parameters, usual_maps
from gadray.features.registry import is_microstates
from gadray.job.schema import Job
from gadray.models.inputs import feature_table
from gadray.pipeline.results.clinical import groups_of_units
from gadray.results import TABLES
from gadray.stats.covariates.confounds import unit_names
from gadray.stats.deviations import ReferenceGroup, blocks_of
from gadray.store.feature_means import FeatureMeans

if TYPE_CHECKING:
    from gadray.store.study import Study


def deviation_table(job: Job, classes: Sequence[str], used: pd.DataFrame, given: FeatureMeans) -> pd.DataFrame:
    """Return the table `deviations`. `given` is at the shortest window length, which every usable recording has."""
    if (reference := ReferenceGroup.of(job, used)) is None:
        return TABLES["deviations"].from_rows([])
    columns = pd.DataFrame(given.columns, columns=["feature", "band", "item"])
    z, flags = reference.deviations(lambda rows: given.means(given.maps(rows)), blocks_of(columns))
    group = groups_of_units(job, classes, used)[0][unit_names(job, used)].fillna("").to_numpy()
    people = used[["subject", "recording"]].assign(group=group, in_norms=used["in_norms"].astype(bool), flag=flags)
    texts = dict.fromkeys(["subject", "recording", "group", "flag"], "category")
    table = people.astype(texts).merge(columns.astype("category"), how="cross")
    return TABLES["deviations"].from_rows(table.assign(z=z.ravel()))


def microstate_tables(study: Study) -> dict[str, pd.DataFrame]:
    """Return the maps of the whole cohort and each recording's statistics under them. No model is given these."""
    job, channels = study.job, list(study.info.channels)
    entry = next((entry for entry in job.all_features if is_microstates(entry)), None)
    if entry is None:
        return {}
    owner = next((model for model in job.models if entry in (model.features or [])), None)
    inputs = feature_table(job, [entry], owner.bands if owner and entry not in job.features else None)
    peaks, feature = study.arrays.peaks(inputs, min(job.windows.seconds)), Microstates(entry.options)
    maps, usual = fit_maps(list(peaks.values()), channels), usual_maps(channels)
    explained = np.mean([explained_variance(each, maps) for each in peaks.values()], axis=0)
    likeness = [*(maps[: len(usual)] * usual).sum(axis=1), *[np.nan] * (len(maps) - len(usual))]
    classes = pd.DataFrame({"class": feature.names, "explained_variance": explained, "likeness": likeness})
    people = study.recordings.iloc[list(peaks)][["subject", "recording"]]
    values = np.ravel([parameters(each, maps) for each in peaks.values()])
    tables = {
        "microstate_maps": classes.merge(pd.DataFrame({"item": channels}), how="cross").assign(value=maps.ravel()),
        "microstates": people.merge(pd.DataFrame({"item": feature.items(channels)}), how="cross").assign(value=values),
    }
    return {name: TABLES[name].from_rows(table) for name, table in tables.items()}
