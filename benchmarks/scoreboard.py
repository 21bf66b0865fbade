"""`python -m benchmarks.scoreboard DATA [TASK...]`: both recipes on every real task, beside two peers.

The recipes run as shipped, with only the target and the subjects set. The peers get the same clean signals, windows and
outer folds. Runs are kept in `--store`, so a second call computes only what has changed.
"""

import argparse
import json
import tempfile
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy.signal import butter, sosfiltfilt, welch
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import balanced_accuracy_score, mean_absolute_error
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler

import gadray
from gadray.launch.local import local_ray
from gadray.preprocess.windows import cut
from gadray.store.files import Files
from gadray.store.recordings import StoredRecording

JOBS = Path(__file__).parent.parent / "jobs"
PEERS = ("pyRiemann", "Forest")


@dataclass(frozen=True)
class Task:
    cohort: str
    recipe: str
    target: str
    groups: tuple[str, ...] = ()


TASKS = {
    "depression": Task("mumtaz-mdd", "diagnosis", "group"),
    "dementia": Task("miltiadous-dementia", "diagnosis", "group"),
    "ad_control": Task("miltiadous-dementia", "diagnosis", "group", ("AD", "control")),
    "ftd_control": Task("miltiadous-dementia", "diagnosis", "group", ("FTD", "control")),
    "ad_ftd": Task("miltiadous-dementia", "diagnosis", "group", ("AD", "FTD")),
    "sex": Task("miltiadous-dementia", "diagnosis", "sex"),
    "mmse": Task("miltiadous-dementia", "severity", "mmse"),
    "age": Task("miltiadous-dementia", "severity", "age"),
    "hama": Task("dasps", "severity", "hama"),
}


def run_recipe(name, task, data, path):
    where = {"group": task.groups} if task.groups else {}
    overrides = [f"name={name}", f"target.column={task.target}", f"data.where={json.dumps(where)}"]
    return gadray.submit(JOBS / f"{task.recipe}.yaml", data=data / task.cohort, store=path, overrides=overrides)


@cache
def peer_features(path, key, bands, seconds, overlap, reject_uv):
    """Return a recording's covariance in each band, and its log and relative band power."""
    signal = StoredRecording(Files(path), key).read_signal()
    windows = cut(signal, seconds, overlap, reject_uv)
    samples = windows.first[:, None] + np.arange(windows.samples)
    x = signal.signal_uv.astype(float)
    sections = (butter(4, edges, "bandpass", output="sos", fs=signal.rate_hz) for edges in bands)
    filtered = np.array([sosfiltfilt(sos, x)[:, np.unique(samples)] for sos in sections])
    hz, density = welch(x[:, samples], signal.rate_hz, nperseg=windows.samples)
    power = np.array([density.mean(axis=1)[:, (hz >= low) & (hz < high)].sum(axis=1) for low, high in bands])
    return Covariances("oas").transform(filtered), np.r_[np.log(power), power / power.sum(axis=0)].ravel()


def filter_bank(covariances, y, train, classifies):
    vectors = np.hstack([TangentSpace().fit(band[train]).transform(band) for band in covariances.swapaxes(0, 1)])
    vectors = StandardScaler().fit(vectors[train]).transform(vectors)
    if classifies:
        logistic = LogisticRegression(class_weight="balanced", max_iter=1000)
        model = GridSearchCV(logistic, {"C": np.logspace(-3, 1, 5)}, scoring="balanced_accuracy", cv=3)
    else:
        model = RidgeCV(np.logspace(0, 5, 11))
    return model.fit(vectors[train], y[train]).predict(vectors[~train])


def forest(power, y, train, classifies):
    if classifies:
        model = RandomForestClassifier(200, class_weight="balanced", random_state=0)
    else:
        model = RandomForestRegressor(200, max_features=1 / 3, random_state=0)
    return model.fit(power[train], y[train]).predict(power[~train])


def score_peers(store, run):
    job, recordings = store.info(run).job, store.recordings(run).query("status == 'ok'")
    settings = tuple(job.bands.values()), job.windows.seconds[0], job.windows.overlap, job.preprocess.reject_uv
    features = [peer_features(str(store.path), key, *settings) for key in recordings["key"]]
    covariances, power = map(np.array, zip(*features, strict=True))
    y = recordings["target"].to_numpy(str if job.classifies else float)
    metric, scores = balanced_accuracy_score if job.classifies else mean_absolute_error, []
    for _, repeat in store.predictions(run).query("model == 'auto'").groupby("repeat"):
        predicted = np.array([y, y])
        for _, fold in repeat.groupby("fold"):
            train = ~recordings["subject"].isin(fold["subject"].unique()).to_numpy()
            with warnings.catch_warnings(action="ignore"):
                predicted[0, ~train] = filter_bank(covariances, y, train, job.classifies)
                predicted[1, ~train] = forest(power, y, train, job.classifies)
        scores.append([metric(y, values) for values in predicted])
    return dict(zip(PEERS, np.mean(scores, axis=0), strict=True))


def score_task(name, data, path):
    store = run_recipe(name, TASKS[name], data, path)
    metric = "balanced_accuracy" if TASKS[name].recipe == "diagnosis" else "mae"
    results = store.results(name)
    results = results[(results["metric"] == metric) & (results["level"] == "subject")].set_index("model")
    return {
        "Task": name,
        "Metric": metric,
        "Subjects": store.predictions(name)["subject"].nunique(),
        "Baseline": results.loc["baseline", "mean"],
        **score_peers(store, name),
        "Recipe": results.loc["auto", "mean"],
        "95% interval": "{:.2f}-{:.2f}".format(*results.loc["auto", ["ci_low", "ci_high"]]),
        "p": store.permutations(name).query("model == 'auto'")["p"].item(),
    }


def print_row(cells):
    print("|", " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real cohorts")
    parser.add_argument("tasks", nargs="*", help=f"some of {', '.join(TASKS)}; default: all")
    parser.add_argument("--store", type=Path, help="where to keep the runs; default: a temporary folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.tasks) - set(TASKS):
        parser.error(f"there is no task {min(unknown)}")
    with tempfile.TemporaryDirectory() as folder, local_ray():
        path = arguments.store or Path(folder, "scoreboard.zarr")
        table = pd.DataFrame([score_task(name, arguments.data, path) for name in arguments.tasks or TASKS])
    for cells in (table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)):
        print_row(cells)
    for metric, rows in table.groupby("Metric"):
        scores = rows[["Baseline", *PEERS, "Recipe"]]
        if metric == "mae":
            metric, scores = "mae / baseline's", scores.div(scores["Baseline"], axis=0)
        print_row(["Mean", metric, "", *scores.mean(), "", ""])


if __name__ == "__main__":
    main()
