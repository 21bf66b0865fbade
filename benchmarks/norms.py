"""`python -m benchmarks.norms DATA`: the share of real, held-out controls' values beyond z = 1.96.

It is given for all controls as the reference group, each scored without itself, and for draws of twenty.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import gadray
from benchmarks.scoreboard import JOBS, print_table
from gadray.launch.local import local_ray
from gadray.stats.deviations import ReferenceGroup, blocks_of
from gadray.stats.norms import BEYOND
from gadray.store.feature_means import feature_means
from gadray.store.reader import open_study

FEATURES = ["power_share", "absolute_power", "wpli", "lempel_ziv", "microstates"]
AT_REST = {"pattern": "{subject}_{condition}.edf", "table": "subject-info.csv", "id_column": "Subject"}
COHORTS = {
    "miltiadous-dementia": ({"where": {"group": "control"}}, {"group": "control"}, ["age", "sex"]),
    "mumtaz-mdd": ({"where": {"group": "healthy"}}, {"group": "healthy"}, []),
    "eegmat": (AT_REST | {"where": {"condition": 1}}, {"condition": 1}, ["Age", "Gender"]),
}


def shares_beyond(data, cohort, path, features=FEATURES, draws=30):
    """Return a row for each size of the reference group, with a column for each feature."""
    reading, where, covariates = COHORTS[cohort]
    settings = {f"data.{key}": value for key, value in reading.items()} | {"features": features}
    settings |= {"target": None, "models": [], "evaluation": {}, "norms": {"where": where, "covariates": covariates}}
    overrides = [f"{key}={json.dumps(value)}" for key, value in settings.items()]
    store = gadray.submit(JOBS / "diagnosis.yaml", data=data / cohort, store=path, overrides=overrides)
    table, study = store.deviations(), open_study(store, None)
    everybody = (table["z"].abs() > BEYOND).groupby(table["feature"]).mean()

    reference, given = ReferenceGroup.of(study.job, study.recordings), feature_means(study, 2.0)
    columns, rng, beyond = (
        pd.DataFrame(given.columns, columns=["feature", "band", "item"]),
        np.random.default_rng(0),
        [],
    )
    for _ in range(draws):
        rows, others = np.split(rng.permutation(reference.rows), [20])
        x, own = given.means(given.maps(rows)), {name: v[others] for name, v in reference.covariates.items()}
        beyond.append(
            (abs(reference.norms(x, blocks_of(columns), rows).deviations(x[others], own)[0]) > BEYOND).mean(0)
        )
    twenty = pd.Series(np.mean(beyond, axis=0)).groupby(columns["feature"]).mean()
    return pd.DataFrame([everybody, twenty], [len(reference.rows), 20])[features]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real cohorts")
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as folder, local_ray():
        tables = {cohort: shares_beyond(data, cohort, Path(folder, "norms.zarr")) for cohort in COHORTS}
    print_table(pd.concat(tables, names=["Cohort", "Reference subjects"]).reset_index())


if __name__ == "__main__":
    main()
