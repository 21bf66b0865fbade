"""Writes the fixture of the current formats: `python -m tests.compatibility.make_fixture FILE`."""

import hashlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import gadray
from gadray.models.registry import MODELS
from tests.jobs import gadray_command, write_job

TABLES = (
    "runs", "recordings", "results", "scores", "predictions", "inner_predictions", "trials", "fits", "checks",
    "comparisons", "permutations", "confounds", "overlaps", "importance", "group_differences", "selection_curve",
    "added_value", "confound_tests", "class_metrics", "calibration", "calibration_curve", "decision_curve",
    "subgroups", "characteristics", "learning_curve", "group_means", "selected", "spectra",
)  # fmt: skip


def checksum(values):
    return hashlib.sha256(json.dumps(values.tolist()).encode()).hexdigest()[:16]


def read_store(store):
    """A checksum of every column and array."""
    found = {name: {c: checksum(v) for c, v in getattr(store, name)().items()} for name in TABLES}
    arrays = {name: store.features(name) for name in ("pli", "relative_power", "covariance")}
    for name, array in (arrays | {"epochs": store.epochs(), "broadband": store.epochs(band="broadband")}).items():
        found[name] = {"values": checksum(array.values)} | {c: checksum(v.values) for c, v in array.coords.items()}
    return found


def read_models(folder):
    """Before calibration too, which flattens a weak model's probabilities and would hide a change."""
    from gadray.export.predictor import Predictor

    found = {}
    for path in sorted(folder.glob("*.gadray")):
        found[path.stem] = gadray.predict(path, folder / "recording.edf")["proba_GAD"].item()
        found[f"{path.stem} raw"] = float(Predictor(path).predict_windows(folder / "recording.edf")[2][:, 1].mean())
    return found


def make(folder):
    channels = ["F7", "F8", "T7", "T8"]
    gadray_command("simulate", folder / "cohort", "--groups", "HC=6,GAD=6", "--seconds", 6, "--effect", 2)
    joint = {"model": "linear", "name": "joint", "select": {"method": "joint", "sizes": [2, 4]}}
    job = write_job(
        folder,
        data={"simulate": None, "path": "cohort", "channels": channels},
        bands={"beta": [13, 30]},
        windows={"seconds": [2], "store_epochs": True},
        features=["pli", "relative_power"],
        models=[*MODELS.built_in, joint],
        search={"combine": "average"},
        evaluation={"covariates": ["age", "sex"], "permutations": 1, "learning_curve": [0.7]},
    )
    store = gadray.submit(job, quick=True)
    for model in ("auto", *(entry.label for entry in store.info().job.models)):
        gadray.export_model(store, model, folder / f"{model}.gadray")
    shutil.move(folder / "cohort/sub-001.edf", folder / "recording.edf")
    for unneeded in (folder / "cohort", *folder.glob("store.zarr/control/*/")):
        shutil.rmtree(unneeded)
    for unneeded in (job, *folder.glob("store.zarr/reports/*.html")):
        unneeded.unlink()
    (folder / "expected.json").write_text(json.dumps({"store": read_store(store), "models": read_models(folder)}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        make(Path(work))
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", work)
