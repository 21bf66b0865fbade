"""Run a small study from Python: compare two models, export the better one, and predict for a recording.

    gadray simulate cohort
    python run_a_study.py cohort

The cohort needs a column `group` in its participants.tsv. The store and the model file are written here.
"""

import argparse

import gadray

JOB = {
    "name": "example",
    "data": {"channels": "common"},
    "preprocess": {"artifacts": "none"},
    "windows": {"seconds": [4]},
    "features": ["power_share"],
    "target": {"column": "group", "task": "classification"},
    "models": ["linear", {"model": "sklearn", "params": {"estimator": "GaussianNB"}}],
    "search": {"trials": 0},  # The models' defaults. Raise this to tune them.
    "evaluation": {"folds": 3, "repeats": 1},
}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("cohort", help="a folder of recordings with a participants.tsv")
cohort = parser.parse_args().cohort

store = gadray.submit(JOB, data=cohort, store="example.zarr")

# The row `auto` is the one to report: it allows for the choice between the models.
results = store.results().query("level == 'subject' and metric == 'balanced_accuracy'")
print(results[["model", "mean", "ci_low", "ci_high"]].round(2).to_string(index=False))
print(*store.checks()["message"], sep="\n")

# The exported model is fitted on everyone, so this shows the call and is no test of it.
gadray.export_model("example.zarr", "auto", "example.gadray")
recording = store.recordings().query("status == 'ok'")["file"].iloc[0]
print(gadray.predict("example.gadray", [recording]).iloc[0].to_string())
