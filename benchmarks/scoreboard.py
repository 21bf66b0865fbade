"""`python -m benchmarks.scoreboard DATA [TASK...]`: both recipes on every real task, beside two peers.

The recipes run as shipped, with only the target and the subjects set. The peers get the same clean signals, windows and
outer folds. Runs are kept in `--store`, so a second call computes only what has changed. The tasks `faults` and
`amplifiers` plant a difference that is not brain: between two random groups, or between training and test.
"""

import argparse
import json
import tempfile
import warnings
from dataclasses import dataclass, replace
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
from benchmarks.planting import PLANTED
from benchmarks.real_cohorts import as_raw, read_cohort
from gadray.job.loading import load_job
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
    settings: tuple[str, ...] = ()


TASKS = {
    "depression": Task("mumtaz-mdd", "diagnosis", "group"),
    "dementia": Task("miltiadous-dementia", "diagnosis", "group"),
    "ad_control": Task("miltiadous-dementia", "diagnosis", "group", ("AD", "control")),
    "ftd_control": Task("miltiadous-dementia", "diagnosis", "group", ("FTD", "control")),
    "ad_ftd": Task("miltiadous-dementia", "diagnosis", "group", ("AD", "FTD")),
    "sex": Task("miltiadous-dementia", "diagnosis", "sex"),
    "arithmetic": Task(
        "eegmat",
        "diagnosis",
        "condition",
        settings=("data.pattern='{subject}_{condition}.edf'", "data.max_seconds=60", "target.per=recording"),
    ),
    "mmse": Task("miltiadous-dementia", "severity", "mmse"),
    "age": Task("miltiadous-dementia", "severity", "age"),
    "hama": Task("dasps", "severity", "hama"),
}
FAULTS = ("low-pass", "muscle")
AMPLIFIERS = ("reference", "gain", "low-pass", "high-pass")
PLANTED_IN = {"mumtaz-mdd": "group", "miltiadous-dementia": "group", "eegmat": "condition"}


def run_recipe(name, task, data, path):
    where = {"group": task.groups} if task.groups else {}
    overrides = [f"name={name}", f"target.column={task.target}", f"data.where={json.dumps(where)}", *task.settings]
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
        model = GridSearchCV(logistic, {"alpha": np.logspace(3, -1, 5)}, scoring="balanced_accuracy", cv=3)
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
    y = pd.factorize(recordings["target"], sort=True)[0] if job.classifies else recordings["target"].to_numpy(float)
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


def score_with(name, data, path, features):
    """Return the recipe's score as it is, and with each of these features as a further view of its model."""
    task, scores = TASKS[name], {}
    (model,) = load_job(JOBS / f"{task.recipe}.yaml").model_dump(mode="json")["models"]
    models = [model] + [model | {"name": each, "features": [*model["features"], each]} for each in features]
    settings = *task.settings, f"models={json.dumps(models)}", "evaluation.permutations=0", "evaluation.controls=false"
    results = run_recipe(name, replace(task, settings=settings), data, path).results(name).query("level != 'epoch'")
    metric = "balanced_accuracy" if task.recipe == "diagnosis" else "mae"
    means = results[results["metric"] == metric].set_index("model")["mean"]
    for column, label in {"Recipe": "multiview", **{each: each for each in features}}.items():
        scores[column] = means[label] / (means["baseline"] if metric == "mae" else 1)
    return {"Task": name, "Metric": metric + " / baseline's" * (metric == "mae"), **scores}


def print_added_features(names, data, store, features):
    with tempfile.TemporaryDirectory() as folder, local_ray():
        table = pd.DataFrame([score_with(name, data, store or Path(folder, "store.zarr"), features) for name in names])
    print_table(table)
    for metric, rows in table.groupby("Metric"):
        print_row(["Mean", metric, *rows.mean(numeric_only=True)])


def score_task(name, data, path):
    store = run_recipe(name, TASKS[name], data, path)
    metric = "balanced_accuracy" if TASKS[name].recipe == "diagnosis" else "mae"
    results = store.results(name)
    results = results[(results["metric"] == metric) & (results["level"] != "epoch")].set_index("model")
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


def two_classes(data, cohort):
    """Return the table and the first minute of each recording. Of three classes, Alzheimer's and controls are kept."""
    table, recordings = read_cohort(data, cohort, seconds=60)
    kept = np.flatnonzero(table[PLANTED_IN[cohort]] != "FTD")
    return table.iloc[kept].reset_index(drop=True), [recordings[row] for row in kept]


def score_faults(data, cohort, draws=2):
    """Return the balanced accuracy on two random groups of people, of which one has a planted fault."""
    table, recordings = two_classes(data, cohort)
    people, rng, scores = table.drop_duplicates("participant_id"), np.random.default_rng(0), {}
    overrides = ["evaluation.permutations=0", "evaluation.controls=false", "evaluation.repeats=1"]
    for fault in FAULTS:
        found = []
        for _ in range(draws):
            faulty = rng.permutation(len(people)) % 2
            raws = [
                as_raw(PLANTED[fault if planted else "nothing"](recordings[row], rng))
                for row, planted in zip(people.index, faulty, strict=True)
            ]
            groups = people[["participant_id"]].assign(group=np.where(faulty, "planted", "untouched"))
            results = gadray.evaluate(raws, groups, "diagnosis", overrides=overrides).results()
            found.append(results.query("model == 'auto' and level == 'subject' and metric == 'balanced_accuracy'"))
        scores[fault] = pd.concat(found)["mean"].mean()
    return {"Planted in one group": cohort, **scores}


def score_amplifiers(data, cohort):
    """Return the balanced accuracy of a fit to one half of the people on the other, after each change to that."""
    table, recordings = two_classes(data, cohort)
    y, rng = table[PLANTED_IN[cohort]].to_numpy(str), np.random.default_rng(0)
    half = table.groupby(y).cumcount().to_numpy() % 2 == 0  # In eegmat, both classes list the people in one order.
    predicted = {change: y.copy() for change in ("nothing", *AMPLIFIERS)}
    for train in (half, ~half):
        raws = [as_raw(recordings[row]) for row in np.flatnonzero(train)]
        model = gadray.estimator("diagnosis").fit(raws, y[train], groups=table["participant_id"][train])
        for change, values in predicted.items():
            values[~train] = model.predict(
                [as_raw(PLANTED[change](recordings[r], rng)) for r in np.flatnonzero(~train)]
            )
    return {"Changed in the test half": cohort} | {c: balanced_accuracy_score(y, v) for c, v in predicted.items()}


PLANTED_TASKS = {"faults": score_faults, "amplifiers": score_amplifiers}


def print_table(table):
    for cells in (table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)):
        print_row(cells)


def print_row(cells):
    print("|", " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def print_tasks(names, data, store):
    with tempfile.TemporaryDirectory() as folder, local_ray():
        table = pd.DataFrame([score_task(name, data, store or Path(folder, "scoreboard.zarr")) for name in names])
    print_table(table)
    for metric, rows in table.groupby("Metric"):
        scores = rows[["Baseline", *PEERS, "Recipe"]]
        if metric == "mae":
            metric, scores = "mae / baseline's", scores.div(scores["Baseline"], axis=0)
        print_row(["Mean", metric, "", *scores.mean(), "", ""])


def main():
    known = [*TASKS, *PLANTED_TASKS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real cohorts")
    parser.add_argument("tasks", nargs="*", help=f"some of {', '.join(known)}; default: all")
    parser.add_argument("--store", type=Path, help="where to keep the runs; default: a temporary folder")
    parser.add_argument("--add", action="append", metavar="FEATURE", help="try the recipes with this feature added")
    arguments = parser.parse_args()
    if unknown := set(arguments.tasks) - set(known):
        parser.error(f"there is no task {min(unknown)}")
    wanted = arguments.tasks or known
    names = [name for name in wanted if name in TASKS]
    if arguments.add:
        print_added_features(names, arguments.data, arguments.store, arguments.add)
        return
    if names:
        print_tasks(names, arguments.data, arguments.store)
    for score in (PLANTED_TASKS[name] for name in wanted if name in PLANTED_TASKS):
        table = pd.DataFrame([score(arguments.data, cohort) for cohort in PLANTED_IN])
        print()
        print_table(table)
        print_row(["Mean", *table.mean(numeric_only=True)])


if __name__ == "__main__":
    main()
