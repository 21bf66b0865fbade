"""Group differences of a run's features, from subject means that are summed one recording at a time."""

import numpy as np
import pandas as pd

from gadray.job.schema import FeatureEntry
from gadray.models.inputs import ModelInput
from gadray.stats.group_differences import group_differences
from gadray.store.study import Study


def difference_table(study: Study) -> pd.DataFrame:
    job = study.job
    features: dict[str, FeatureEntry] = {}
    for entry in job.features:
        features.setdefault(entry.feature, entry)
    if not features:
        return pd.DataFrame()
    inputs = ModelInput("features", tuple(features.values()), tuple(job.bands))
    names = pd.DataFrame(inputs.columns(study.info.channels), columns=["feature", "band", "item"])
    tables = []
    for window in job.windows.seconds:
        sums, counts = np.zeros((len(study.subjects), len(names))), np.zeros((len(study.subjects), 1))
        for recording, table in study.arrays.tables(inputs, window):
            sums[study.subject_of[recording]] += table.sum(axis=0, dtype=np.float64)
            counts[study.subject_of[recording]] += len(table)
        tests = group_differences(sums / counts, study.labels, study.info.classes)
        tables.append(pd.concat([names, tests], axis=1).assign(window=window)[["window", *names, *tests]])
    return pd.concat(tables, ignore_index=True)
