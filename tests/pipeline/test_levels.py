"""Designs within people, from files to `predict`."""

import html
import shutil
from functools import partial

import mne
import numpy as np
import pandas as pd
import pytest

import gadray
from gadray.errors import InputError
from gadray.job.schema import DEFAULT_CHANNELS
from gadray.models.registry import MODELS
from tests.conftest import ROOT
from tests.jobs import gadray_command, run_job, write_job

pytestmark = pytest.mark.usefixtures("ray_cluster")
CHANNELS = ["F3", "F4", "T7", "T8", "C3", "C4", "O1", "O2"]
PLANTED = ["F3", "F4", "C3"]
VISITS = {"column": "visit", "levels": ["pre", "post"], "use": "change"}


@pytest.fixture(scope="module")
def folder(simulated_folder, tmp_path_factory):
    """Two visits as files of their own and as blocks. Patients gain amplitude, and the last person drops out."""
    folder, table = tmp_path_factory.mktemp("visits"), pd.read_csv(simulated_folder / "participants.tsv", sep="\t")
    for part in ("visits", "blocks"):
        (folder / part).mkdir()
        shutil.copy(simulated_folder / "participants.tsv", folder / part)
    for name, group in zip(table["participant_id"], table["group"], strict=True):
        raw = mne.io.read_raw_edf(simulated_folder / f"{name}.edf", preload=True, verbose="error")
        raw.apply_function(
            partial(np.multiply, 1 + (group == "GAD") * (raw.times >= 10)), list(map(DEFAULT_CHANNELS.index, PLANTED))
        )
        levels = VISITS["levels"][: 1 + (name != table["participant_id"].iloc[-1])]
        for start, level in zip((0, 10), levels, strict=False):
            part = raw.copy().crop(start, start + 10, include_tmax=False) if start == 0 else raw.copy().crop(start)
            part.save(folder / f"visits/{name}_{level}.fif", verbose="error")
        raw.set_annotations(mne.Annotations([0, 10][: len(levels)], 10, levels), verbose="error")
        raw.save(folder / f"blocks/{name}.fif", verbose="error")
    return folder


def job_in(folder, name, within=VISITS, **keys):
    data = {"path": "visits", "pattern": "{subject}_{visit}.fif"} if within["column"] else {"path": "blocks"}
    keys = {"features": ["absolute_power"], "models": ["multiview"], "search": {"trials": 0}} | keys
    data |= {"simulate": None, "channels": CHANNELS}
    return write_job(folder, name, data=data, within=within, windows={"seconds": [2]}, **keys)


@pytest.fixture(scope="module")
def change(folder):
    return gadray.submit(job_in(folder, "change", evaluation={"permutations": 19}))


def test_the_change_is_found_and_the_report_names_the_design_and_who_dropped_out(change, folder):
    assert change.results("change").query("model == 'auto' and metric == 'auc'")["mean"].min() > 0.9
    strongest = change.group_differences("change").nlargest(12, "statistic")
    assert set(strongest["item"]) == set(PLANTED) and (strongest["effect"] > 0).all()
    page = html.unescape((folder / f"store.zarr/reports/{change.info('change').id}.html").read_text("utf-8"))
    for words in ("from the EEG's change between pre and post", "1 subject, sub-012 (post)", "in which visit was pre"):
        assert words in page


def test_blocks_of_one_file_give_what_separate_files_give(change, folder):
    store = run_job(job_in(folder, "blocks", VISITS | {"column": None}))
    columns = ["subject", "fold", "proba_GAD"]
    ours, theirs = (store.predictions(run).query("model == 'auto'")[columns] for run in ("blocks", "change"))
    pd.testing.assert_frame_equal(ours, theirs, atol=0.02)
    gadray.export_model(store, "auto", folder / "blocks.gadray", run="blocks")
    predicted = gadray.predict(folder / "blocks.gadray", [folder / f"blocks/sub-0{n}.fif" for n in ("01", "11")])
    assert predicted["predicted"].tolist() == store.recordings("blocks")["target"].iloc[[0, 20]].tolist()


def test_predict_takes_a_persons_set_in_any_form_and_refuses_a_part_of_one(change, folder):
    gadray.export_model(change, "auto", model := folder / "change.gadray", run="change")
    pre, post = (folder / f"visits/sub-001_{level}.fif" for level in VISITS["levels"])
    with pytest.raises(InputError, match="If the paths give the levels"):
        gadray.predict(model, folder / "visits")
    with pytest.warns(UserWarning, match="no usable recording at post"):
        pattern = ["data.pattern='{subject}_{visit}.fif'"]
        everybody = gadray.predict(model, folder / "visits", overrides=pattern, skip_unusable=True)
    assert len(everybody) == 11
    for given in ([pre, post], [post, pre], {"post": post, "pre": mne.io.read_raw(pre, verbose="error")}):
        assert gadray.predict(model, given)["proba_GAD"].item() == pytest.approx(everybody["proba_GAD"][0])
    with pytest.raises(InputError, match="needs one person's recordings at pre and post"):
        gadray.predict(model, pre)
    assert gadray_command("predict", model, pre, post, "--sheets", folder / "sheets").exit_code == 0
    assert len(list((folder / "sheets").iterdir())) == 1


@pytest.mark.parametrize("use", ["change", "views"])
def test_every_model_on_features_takes_a_design(folder, use):
    names = [name for name in MODELS.built_in if MODELS.load(name).input != "signal"]
    job = job_in(
        folder, use + "-models", VISITS | {"use": use}, models=names, quick=True, evaluation={"controls": False}
    )
    store = run_job(job)
    assert len(names) > 10 and set(store.results()["model"]) >= set(names)


def test_init_lists_the_designs_and_fits_the_recipe_to_one(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = "init", "--data", folder / "visits", "--target", "group"
    listed = gadray_command(*arguments).output
    (tmp_path / "diagnosis.yaml").unlink()
    design = next(line for line in listed.splitlines() if "levels: [pre, post]" in line).partition("within: ")[2]
    assert "22 simulated recordings of 11 subjects" in gadray_command(*arguments, "--set", f"within={design}").output


@pytest.mark.realdata
def test_arithmetic_is_told_from_rest_within_nine_people_in_ten(real_data, tmp_path):
    overrides = ["data.pattern='{subject}_{condition}.edf'", "data.max_seconds=60", "target.column=condition"]
    overrides += ["within={column: condition, levels: [1, 2], use: condition}", "evaluation.permutations=0"]
    store = gadray.submit(
        ROOT / "jobs/diagnosis.yaml", data=real_data / "eegmat", store=tmp_path / "s", overrides=overrides
    )
    assert store.results().query("model == 'auto' and metric == 'paired_accuracy'")["mean"].item() > 0.9
