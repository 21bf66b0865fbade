"""The shipped jobs' slowest parts, in CPU time: `bp_bagging`, `gadray estimate`, and the recipe on a dense cap."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
from sklearn.neural_network import MLPClassifier

import gadray
from benchmarks.race import DATA
from benchmarks.timing import Row
from gadray import api
from gadray.io.electrodes import electrode, standard_montage
from gadray.models.classic import bp_bagging, perceptron
from gadray.pipeline.estimate.sample import prepare_sample
from gadray.process_settings import limited_threads
from gadray.validation.evaluation import list_searches
from gadray.validation.nested_search import fit_final
from gadray.validation.outer_fold import OuterFit

ROOT = Path(__file__).parents[1]
IN_DOUBLE_PRECISION = "a9d3340"
"""The last commit that decomposed a dense cap's matrices in double precision."""
ESTIMATED = (
    "severity_regression", "three_class_ensemble", "mstcnn_diagnosis", "multidimensional_diagnosis", "age_groups",
    "window_sweep", "tangent_space", "diagnosis", "severity",
)  # fmt: skip


def scikit_learns_perceptron(x, targets, weights, hidden, *, alpha, learning_rate, max_epochs, seed, **_):
    peer = MLPClassifier(hidden, alpha=alpha, learning_rate_init=learning_rate, max_iter=max_epochs, random_state=seed)
    with warnings.catch_warnings(action="ignore"):
        peer.fit(x, targets[:, 0], sample_weight=weights)
    return list(zip(peer.coefs_, peer.intercepts_, strict=True))


def bagging():
    """Shen's five models on Mumtaz, on one holdout of each split, with 4 of their 100 perceptrons.

    Only the perceptrons are timed: selecting and scaling the features is done once for all hundred.
    """
    job, overrides = ROOT / "jobs/multidimensional_diagnosis.yaml", ["evaluation.repeats=1"]
    plan = api.plan_job(job, data=DATA / "mumtaz-mdd", store=None, overrides=overrides, quick=False)

    seconds, fit_member = [], bp_bagging.BPBagging._fit_member

    def timed(*given):
        started, member = time.process_time(), fit_member(*given)
        seconds.append(time.process_time() - started)
        return member

    def fit_all(study):
        started, right = sum(seconds), []
        for search in list_searches(study):
            if (fold := OuterFit(study, search)).resolved.entry.model == "bp_bagging":
                spec, test = fold.resolved.spec, fold.test_data()
                fitted = fit_final(spec, spec.fixed | {"n_estimators": 4}, fold.training_data(), fold.context)
                right.append(np.mean(fitted.predict(test).argmax(axis=1) == test.labels))
        return sum(seconds) - started, np.mean(right)

    with (
        tempfile.TemporaryDirectory() as folder,
        limited_threads(1),
        patch.object(bp_bagging.BPBagging, "_fit_member", timed),
    ):
        study = prepare_sample(plan, folder, math.inf).study
        ours = fit_all(study)
        with patch.object(perceptron, "train_perceptron", scikit_learns_perceptron):
            peer = fit_all(study)
    scores = f"held-out windows are right in {ours[1]:.1%}, and with scikit-learn in {peer[1]:.1%}"
    return Row("bp_bagging in Shen's job", "scikit-learn's MLPClassifier", ours[0], peer[0], 5, scores)


def watch(*arguments, source=ROOT):
    """Run a command of this source tree. Return the CPU seconds of all its processes, and the peak GB of one."""
    variables = os.environ | {"PYTHONPATH": str(source), "GADRAY_CPUS": "2"}
    process = psutil.Popen([sys.executable, "-m", "gadray", *arguments], cwd=source, env=variables, stdout=sys.stderr)
    seconds, peak = {}, 0
    while process.poll() is None:
        with suppress(psutil.Error):
            for each in (process, *process.children(recursive=True)):
                seconds[each.pid], peak = sum(each.cpu_times()[:2]), max(peak, each.memory_info().rss)
        time.sleep(0.25)
    if process.returncode:
        raise SystemExit(f"gadray {arguments[0]} failed.")
    return sum(seconds.values()), peak / 1e9


def estimates():
    for name in ESTIMATED:
        seconds, gigabytes = watch("estimate", f"jobs/{name}.yaml")
        yield Row(f"gadray estimate {name}.yaml", "two minutes", seconds, 120, 1, f"at most {gigabytes:.1f} GB")


def dense_cap():
    names = [name for name in standard_montage().ch_names if electrode(name) == name and name[-1] != "h"]
    names = [name for name in names if name not in ("A1", "A2", "M1", "M2")]
    channels = json.dumps([names[place] for place in np.linspace(0, len(names) - 1, 128).round().astype(int)])
    with tempfile.TemporaryDirectory() as folder:
        earlier = subprocess.run(["git", "archive", IN_DOUBLE_PRECISION], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "x", "-C", folder], input=earlier.stdout, check=True)
        seconds, stores = [], [Path(folder, f"{name}.zarr") for name in ("ours", "earlier")]
        for source, store in zip((ROOT, folder), stores, strict=True):
            settings = ["--store", store, "--set", f"data.channels={channels}"]
            seconds.append(watch("submit", "jobs/diagnosis.yaml", *settings, source=source)[0])
        ours, earlier = map(gadray.open_store, stores)
        assert ours.predictions()["predicted"].equals(earlier.predictions()["predicted"])
        assert ours.permutations()["p"].equals(earlier.permutations()["p"])
        gap = (ours.predictions()["proba_GAD"] - earlier.predictions()["proba_GAD"]).abs().max()
    same = f"the same decisions and p, and probabilities within {gap:.0e}"
    return Row("The recipe on 30 recordings of 128 channels", "double precision", *seconds, 290 / 60, same)


def measure():
    return [bagging(), *estimates(), dense_cap()]
