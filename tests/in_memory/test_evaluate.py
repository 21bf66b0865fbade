import pickle
import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import balanced_accuracy_score

import gadray
from gadray.job.locations import remote_file_system
from gadray.models.classic.linear import Linear
from tests.in_memory.conftest import JOB

PROBABILITY = ["subject", "repeat", "fold", "start", "proba_GAD"]


def test_it_gives_the_tables_of_a_submission_and_the_model_file_takes_the_objects(
    ray_cluster, raws, table, simulated_folder, tmp_path
):
    store = gadray.submit(JOB, data=simulated_folder, store=tmp_path / "store.zarr")
    order = np.random.default_rng(0).permutation(len(raws))
    found = gadray.evaluate([raws[n] for n in order], table.iloc[order], JOB)
    pd.testing.assert_frame_equal(found.predictions()[PROBABILITY], store.predictions()[PROBABILITY], atol=1e-4)
    for name in ("permutations", "comparisons", "group_differences", "importance"):
        pd.testing.assert_frame_equal(found.table(name), store.table(name), atol=1e-3)
    assert str(found).splitlines()[0] == store.checks()["message"][0]

    gadray.export_model(store, "auto", tmp_path / "model.gadray")
    of_file = gadray.predict(tmp_path / "model.gadray", simulated_folder / f"{table['participant_id'][0]}.edf")
    of_object = gadray.predict(tmp_path / "model.gadray", raws[0])
    assert of_object["recording"].item() == "recordings[0]"
    assert of_object["proba_GAD"].item() == pytest.approx(of_file["proba_GAD"].item(), abs=1e-4)
    with pytest.raises(gadray.InputError, match=r"recordings\[1\] is of the type ndarray"):
        gadray.predict(tmp_path / "model.gadray", [raws[0], raws[0].get_data()])


def test_it_changes_no_object_keeps_no_store_and_leaves_out_a_copy(raws, table):
    objects = [raw.copy().set_eeg_reference(projection=True, verbose="error") for raw in raws[:6]]
    objects += [mne.make_fixed_length_epochs(raw, 4, verbose="error") for raw in [*raws[6:], raws[-1]]]
    table = pd.concat([table, table.tail(1).assign(participant_id="twice")])
    before = pickle.dumps([objects, table])
    found = gadray.evaluate(objects, table, JOB)
    assert pickle.dumps([objects, table]) == before
    assert found.recordings().set_index("recording")["status"]["X[12]"] == "duplicate"
    assert not remote_file_system("memory://gadray-").store


def test_it_imports_neither_ray_nor_torch_and_writes_no_file(simulated_folder, tmp_path):
    from tests.conftest import ROOT

    script = (
        f"import runpy, sys; runpy.run_path({str(ROOT / 'examples/from_mne_objects.py')!r}); "
        "print('loaded:', {'ray', 'torch'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, simulated_folder], cwd=tmp_path, capture_output=True, text=True
    )
    assert "loaded: set()" in done.stdout and "On 12 held-out subjects" in done.stdout, done.stderr
    assert not list(tmp_path.iterdir())


def features(subjects=30, visits=2):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(subjects), visits)
    x = pd.DataFrame(
        rng.normal(size=(subjects, 5))[subject] + 0.1 * rng.normal(size=(len(subject), 5)), columns=[*"abcde"]
    )
    x["c"] += 4 * (subject % 3 == 0)
    return x, pd.DataFrame({"participant_id": subject, "group": np.where(subject % 3, "HC", "GAD")})


@pytest.mark.parametrize("model", ["multiview", {"model": "linear", "select": "anova", "trials": 0}])
def test_a_table_of_features_keeps_people_whole_and_names_its_columns(model):
    x, table = features()
    job = {"target": JOB["target"], "models": [model], "evaluation": {"repeats": 1}}
    found = gadray.evaluate(x, table, job)
    predictions = found.predictions().query("model == 'auto'")
    assert (predictions.groupby("subject")["fold"].nunique() == 1).all() and len(predictions) == 60
    people = predictions.groupby("subject").agg({"true": "first", "proba_GAD": "mean"})
    score = found.results().query("model == 'auto' and level == 'subject' and metric == 'balanced_accuracy'")["mean"]
    assert score.item() == pytest.approx(balanced_accuracy_score(people["true"] == "GAD", people["proba_GAD"] > 0.5))
    assert score.item() > 0.8 and found.group_differences().query("q < 0.01")["item"].tolist() == ["c"]
    assert found.importance().sort_values("weight")["item"].iloc[-1] == "c"


UNTUNED = {"target": JOB["target"] | {"decision": "most_probable"}, "models": ["linear"], "evaluation": {"repeats": 1}}


def test_without_inner_folds_a_model_is_fitted_once_a_fold_and_predicts_the_same(monkeypatch):
    fits, fit = [], Linear.fit
    monkeypatch.setattr(Linear, "fit", lambda *given: fits.append(1) or fit(*given))
    alone = gadray.evaluate(*features(), UNTUNED | {"search": {"trials": 0, "inner_folds": 0}})
    assert len(fits) == 5 and alone.table("inner_predictions").empty
    usual = gadray.evaluate(*features(), UNTUNED | {"search": {"trials": 0}})
    pd.testing.assert_frame_equal(alone.predictions(), usual.predictions())
    pd.testing.assert_frame_equal(alone.results().drop(columns="run"), usual.results().drop(columns="run"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"models": ["linear", "knn"]}, "auto chooses"),
        ({"search": {"trials": 2, "inner_folds": 0}}, "search.trials: 0"),
        ({"target": JOB["target"]}, "most_probable"),
        ({"evaluation": {"adjust_for": ["age"]}}, "beyond the covariates"),
    ],
)
def test_what_needs_inner_folds_is_refused_without_them(change, message):
    x, table = features()
    with pytest.raises(gadray.InputError, match=f"search.inner_folds is 0, but .*{message}"):
        gadray.evaluate(
            x, table.assign(age=40 + x["b"]), UNTUNED | {"search": {"trials": 0, "inner_folds": 0}} | change
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, t: (x[:-1], t, "diagnosis"), "has 60 rows, and X has 59"),
        (lambda x, t: (x.assign(b=x["b"].mask(x.index == 7)), t, "diagnosis"), r"X\[7\] is nan in the column b"),
        (lambda x, t: (x.assign(b="text"), t, "diagnosis"), "no table of numbers"),
        (lambda x, t: (np.zeros((60, 3, 4)), t, "diagnosis"), "no table of numbers"),
        (lambda x, t: (x, t.drop(columns="participant_id"), "diagnosis"), "participant_id"),
        (
            lambda x, t: (x, t.assign(participant_id=t["participant_id"].mask(t.index == 3)), "diagnosis"),
            "row 5: has no",
        ),
        (lambda x, t: (x, t.assign(group=["HC", "GAD"] * 30), "diagnosis"), "target.per: recording"),
        (lambda x, t: (x, t["group"].to_numpy(), "diagnosis"), "neither a DataFrame nor a file"),
        (lambda x, t: (x, t, "diagnosys"), "Did you mean 'diagnosis'"),
        (lambda x, t: (x, t, JOB | {"models": ["tangent_space"], "evaluation": {}}), "X is a table of features"),
    ],
)
def test_a_wrong_table_is_refused(change, message):
    with pytest.raises(gadray.InputError, match=message):
        gadray.evaluate(*change(*features()))


@pytest.mark.parametrize(
    ("third", "message"),
    [
        (lambda raw: "sub-03.edf", r"X\[2\] is of the type str"),
        (lambda raw: raw.copy().pick([0, 1]), r"X\[2\]: .*O1"),
        (lambda raw: raw.copy().crop(0, 1), r"X\[2\]: it is shorter than the window"),
        (lambda raw: raw.copy().resample(40, verbose="error"), r"X\[2\]: .*40 Hz"),
    ],
)
def test_a_wrong_object_is_named(raws, table, third, message):
    with pytest.raises(gadray.InputError, match=message):
        gadray.evaluate([*raws[:2], third(raws[2]), *raws[3:]], table, JOB)
