"""`search.strategy: race` against `tpe`: CPU time and test scores, with the papers' spaces, 30 trials and 3 folds.

Both strategies search the same training data, and are tested on the same third of a real cohort. Each pair of
searches has a split of its own. The input is small, since one tpe search at full size takes ten minutes: PLI of 8
channels in 2 bands, from the first 60 s, at five window lengths. The models take the window lengths in turn.

`python -m benchmarks.race --keep FOLDER` keeps each search's result, so that the work can be done in parts.
"""

import argparse
import itertools
import json
import os
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.timing import Row
from gadray.cohort.discovery.single import single_source
from gadray.features.bands import BandSignals
from gadray.features.registry import make_feature
from gadray.io.reader import read_recording
from gadray.job.schema import Data, FeatureEntry, Preprocess
from gadray.keys import derive_seed
from gadray.models.internal_splits import hold_out
from gadray.models.protocol import Context, Samples
from gadray.models.registry import MODELS
from gadray.preprocess.clean import clean
from gadray.preprocess.windows import cut
from gadray.validation.model_spec import ModelSpec
from gadray.validation.nested_search import NestedSearch
from gadray.validation.objective import score_predictions

DATA = Path(os.environ.get("GADRAY_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
CHANNELS, BANDS = ["F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"], {"theta": (4, 8), "alpha": (8, 13)}
WINDOWS = (4, 6, 8, 10, 12)
TASKS = {"mumtaz-mdd group": 2, "miltiadous-dementia group": 3, "miltiadous-dementia mmse": 0}
BOOSTERS = ("lightgbm", "xgboost", "catboost")
SIMULATED = "simulated"


@dataclass(frozen=True)
class Case:
    task: str
    model: str
    split: str
    window: int
    repeat: int

    @property
    def group(self):
        if self.task == SIMULATED:
            return "lightgbm on a simulated task where tuning matters"
        return f"boosters by {self.split}" if self.model in BOOSTERS else "mlp"


def cases(repeats):
    for repeat in range(repeats):
        yield from (Case(SIMULATED, "lightgbm", "segment", 0, 5 * repeat + number) for number in range(5))
        # Every five steps meet each window length once, so that a part of the work is a fair sample of it.
        for step in range(len(WINDOWS) * len(TASKS)):
            position, offset = step % len(WINDOWS), step % len(TASKS)
            window, task, turn = WINDOWS[position], list(TASKS)[offset], repeat + position + offset
            yield from (Case(task, BOOSTERS[turn % 3], split, window, repeat) for split in ("subject", "segment"))
            if turn % 3 == 0:
                yield Case(task, "mlp", ("subject", "segment")[position % 2], window, repeat)


def _pli(cohort, folder):
    """Return each window length's PLI and subject numbers, and the cohort's table."""
    table, path = pd.read_csv(DATA / cohort / "participants.tsv", sep="\t"), folder / f"{cohort}.npz"
    table = table[~table["participant_id"].isin(["H30", "MDD34"])]  # Copies of other recordings.
    if not path.exists():
        data = Data(path=".", channels=CHANNELS, max_seconds=60)
        preprocess, pli = Preprocess(artifacts="none", reject_uv=None), make_feature(FeatureEntry(feature="pli"))
        parts = {window: [] for window in WINDOWS}
        for row in table.itertuples():
            file = next((DATA / cohort).rglob(getattr(row, "file", f"{row.participant_id}*.edf")))
            signal = clean(read_recording(single_source(str(file)), data), preprocess, 0)
            bands = BandSignals(signal, BANDS, preprocess.band, filter_each=False)
            for window in WINDOWS:
                parts[window].append(pli.compute(bands, cut(signal, window, 0.0, None)))
        arrays = {f"x{window}": np.concatenate(values) for window, values in parts.items()}
        arrays |= {f"s{w}": np.repeat(np.arange(len(table)), list(map(len, values))) for w, values in parts.items()}
        np.savez(path, **arrays)
    return np.load(path), table


def _train_and_test(case, folder):
    seed = derive_seed(1, case.task, case.window, case.repeat)
    if case.task == SIMULATED:
        # An interaction without noise, in few windows: the default leaves are too large to find it.
        x = np.random.default_rng(seed).normal(size=(2160, 4)).astype(np.float32)
        subject = np.arange(len(x)) // 8
        samples = Samples(x, subject, subject, np.abs(x[:, 0]) * (1 + (x[:, 1] > 1) * 3.0))
        return samples.take(np.arange(160)), samples.take(np.arange(160, len(x))), Context(by_subject=False, seed=seed)
    (cohort, column), classes = case.task.split(), TASKS[case.task]
    arrays, table = _pli(cohort, folder)
    x, subject = arrays[f"x{case.window}"], arrays[f"s{case.window}"]
    labels = np.unique(table[column], return_inverse=True)[1] if classes else table[column].to_numpy(float)
    samples = Samples(x.reshape(len(x), -1), subject, subject, labels[subject])
    context = Context(classes, case.split == "subject", seed, balanced=classes > 0)
    return *map(samples.take, hold_out(samples, 1 / 3, context)), context


def _search(case, strategy, folder):
    train, test, context = _train_and_test(case, folder)
    estimator_class, objective = MODELS.load(case.model), "f1_macro" if context.classes else "mae"
    estimator_class(estimator_class.smallest, Context(context.classes)).fit(train)  # First use loads libraries.
    space, trials = ({}, 0) if strategy == "defaults" else (dict(estimator_class.space), 30)
    spec = ModelSpec(estimator_class, {}, space, trials, 3, objective, strategy=strategy)
    started = time.process_time()
    search = NestedSearch(spec, train, context)
    list(search.run())
    fitted = search.refit()
    seconds, metric = time.process_time() - started, "balanced_accuracy" if context.classes else "mae"
    score = score_predictions(metric, test, fitted.predict(test), context)
    return {"seconds": seconds, "metric": metric, "score": score, "trials": len(search.trials)}


def results(folder, repeats=1, cpu_seconds=np.inf):
    """Return a row for each case, with a column for each quantity and strategy. It starts no search after the limit."""
    rows, deadline = [], time.process_time() + cpu_seconds
    for case, strategy in itertools.product(cases(repeats), ("defaults", "race", "tpe")):
        path = folder / f"{' '.join(map(str, vars(case).values()))} {strategy}.json"
        if not path.exists() and time.process_time() < deadline:
            with threadpool_limits(1):
                path.write_text(json.dumps(_search(case, strategy, folder)))
        if path.exists():
            rows.append({"group": case.group, "case": str(case), "strategy": strategy, **json.loads(path.read_text())})
    table = pd.DataFrame(rows).pivot(index=["group", "metric", "case"], columns="strategy")
    return table.dropna()


def _accuracy(scores):
    """Return a sentence for each metric, on how the test scores of the strategies differ."""
    sentences = []
    for metric, rows in scores.groupby("metric"):
        race, tpe, defaults = (rows[strategy] for strategy in ("race", "tpe", "defaults"))
        change, form = (race / tpe - 1, ".1%") if metric == "mae" else (race - tpe, ".3f")
        sentences.append(
            f"{metric} in {len(rows)} searches: defaults {defaults.mean():.3f}, tpe {tpe.mean():.3f}, race "
            f"{race.mean():.3f} ({change.mean():+{form}}, standard error {change.sem():{form}})"
        )
    return "; ".join(sentences)


def summary(table):
    rows = []
    for group, part in table.groupby("group"):
        seconds, target = (
            part["seconds"].sum(),
            {"boosters by subject": 10, "boosters by segment": 4, "mlp": 4}.get(group, 1),
        )
        rows.append(
            Row(f"race, {group} (CPU time)", "tpe", seconds["race"], seconds["tpe"], target, _accuracy(part["score"]))
        )
    return rows


def measure():
    with tempfile.TemporaryDirectory() as folder:
        return summary(results(Path(folder)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, required=True, help="a folder for the results; empty it after a change")
    parser.add_argument("--repeats", type=int, default=1, help="with 3, every booster meets every window length")
    parser.add_argument("--cpu-seconds", type=float, default=np.inf, help="start no search after this much work")
    options = parser.parse_args()
    options.keep.mkdir(parents=True, exist_ok=True)
    table = results(options.keep, options.repeats, options.cpu_seconds)
    for row in summary(table):
        print(f"{row.work}: {row.ours_s:.0f} s against {row.peer_s:.0f} s, {row.ratio:.1f}x. {row.profile}")
    print("All real tasks:", _accuracy(table["score"][[SIMULATED not in case for *_, case in table.index]]))
