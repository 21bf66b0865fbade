"""Norms and microstates, from files to one person's sheet."""

import html
import json
import re
import shutil
from pathlib import Path

import edfio
import mne
import numpy as np
import pandas as pd
import pytest

import gadray
from benchmarks.norms import COHORTS, shares_beyond
from gadray.export.predictor import Predictor
from gadray.io.electrodes import standard_name
from gadray.job.schema import DEFAULT_CHANNELS
from gadray.store.reader import open_study
from gadray.validation.evaluation import list_searches
from gadray.validation.outer_fold import OuterFit
from tests.conftest import ROOT
from tests.jobs import gadray_command, run_job, write_job
from tests.report.test_browser import open_in_chromium

pytestmark = pytest.mark.usefixtures("ray_cluster")
CHANNELS = ["F3", "F4", "T7", "T8", "C3", "C4", "P3", "P4", "O1", "O2"]
PATIENT = "sub-021"


def slowed(path):
    """Return the recording with a rhythm of 5.5 Hz at T7."""
    raw = mne.io.read_raw_edf(path, preload=True, verbose="error")
    at = list(map(standard_name, DEFAULT_CHANNELS)).index("T7")
    return raw.apply_function(lambda x: x + 1.5 * x.std() * np.sin(2 * np.pi * 5.5 * raw.times), at)


def job_in(folder, **keys):
    content = {
        "data": {"simulate": None, "path": "cohort", "channels": CHANNELS},
        "windows": {"seconds": [2]},
        "features": ["power_share", "lempel_ziv", "microstates"],
        "models": [
            {"model": "multiview", "features": ["cross_spectrum", "spectrum", "lempel_ziv", "microstates"]},
            {"model": "linear", "features": ["power_share", "microstates"]},
            {"model": "tangent_space", "params": {"level": "recording"}},
            "svm",
        ],
        "search": {"trials": 0},
        "evaluation": {"controls": False},
        "norms": {"where": {"group": "HC"}, "covariates": ["age"]},
    }
    return write_job(folder, **content | keys)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("norms")
    gadray_command("simulate", folder / "cohort", "--groups", "HC=16,GAD=6", "--seconds", 20)
    table = pd.read_csv(folder / "cohort/participants.tsv", sep="\t")
    assert table.set_index("participant_id")["group"][PATIENT] == "GAD"
    return folder


@pytest.fixture(scope="module")
def store(folder):
    return gadray.submit(job_in(folder))


@pytest.fixture(scope="module")
def model(store, folder):
    gadray.export_model(store, "multiview", folder / "model.gadray", run=store.info().id)
    return folder / "model.gadray"


@pytest.fixture(scope="module")
def with_slowing(store, folder, tmp_path_factory):
    """The same cohort, but for one patient's focal slowing."""
    other = tmp_path_factory.mktemp("slowing")
    shutil.copytree(folder / "cohort", other / "cohort")
    path = other / f"cohort/{PATIENT}.edf"
    slowed(path).export(path, overwrite=True, verbose="error")
    return run_job(job_in(other, models=["linear"]))


def test_both_features_reach_norms_group_differences_and_the_report(store):
    features = {"power_share", "lempel_ziv", "microstates"}
    assert set(store.deviations()["feature"]) == set(store.group_differences()["feature"]) == features
    coverage = store.microstates().query("item.str.endswith('coverage')").groupby("subject")["value"].sum()
    np.testing.assert_allclose(coverage, np.ones(22))
    page = html.unescape(Path(store.path, "reports", f"{store.info().id}.html").read_text("utf-8"))
    explained = store.microstate_maps().drop_duplicates("class")["explained_variance"].sum()
    for words in (f"the maps explain {explained:.0%}", "Where they deviate", "10.1038/s41596-022-00696-5", "HC"):
        assert words in page


def test_a_focal_slowing_shows_at_its_place_and_moves_no_norm(store, with_slowing):
    before, after = store.deviations(), with_slowing.deviations()
    own = after.query("subject == @PATIENT and feature == 'power_share'").nlargest(1, "z").iloc[0]
    assert (own["band"], own["item"]) == ("theta", "T7") and own["z"] > 3
    pd.testing.assert_frame_equal(*(table.query("subject != @PATIENT") for table in (before, after)), check_exact=True)


def test_a_test_subjects_signal_moves_no_microstate_map(store, with_slowing):
    maps = {}
    for name, each in (("before", store), ("after", with_slowing)):
        study = open_study(each, None)
        position = [entry.model for entry in study.job.models].index("linear")
        for search in (search for search in list_searches(study) if search.entry == position):
            fit = OuterFit(study, search)
            list((nested := fit.nested_search()).run())
            maps[name, study.subjects.index(PATIENT) in fit.test_data().subject] = nested.refit().steps[0].maps
    np.testing.assert_array_equal(maps["before", True], maps["after", True])
    assert not np.array_equal(maps["before", False], maps["after", False])


def test_too_few_reference_subjects_are_refused_before_the_run(folder):
    result = gadray_command("submit", job_in(folder, name="few", norms={"where": {"group": "GAD"}}), "--dry-run")
    assert result.exit_code == 2 and "6 usable subjects, and these norms need 10" in result.output


def test_the_model_files_norms_give_a_patient_the_stores_z_scores(store, model, folder):
    age = store.recordings().set_index("subject")["column_age"][PATIENT]
    predictor = Predictor(model, covariates={"age": age})
    (scored,) = predictor.score_each([folder / f"cohort/{PATIENT}.edf"])
    table, _ = predictor.deviations(scored.recordings[0])
    np.testing.assert_allclose(table["z"], store.deviations().query("subject == @PATIENT")["z"], atol=1e-4)


@pytest.mark.parametrize("name", ["multiview", "linear", "tangent_space", "svm"])
def test_contributions_sum_to_the_output(store, folder, name):
    gadray.export_model(store, name, path := folder / f"{name}.gadray")
    predictor, sums, outputs = Predictor(path), [], []
    for scored in predictor.score_each(folder / f"cohort/sub-0{n:02}.edf" for n in (1, 9, 20, 21)):
        sums.append(predictor.contributions(scored, np.array([-1, 1]))["weight"].sum())
        windows = np.log(predictor._members[0].fitted.predict(scored.samples))
        outputs.append((windows[:, 1] - windows[:, 0]).mean())
    assert np.ptp(outputs) > 0.01
    np.testing.assert_allclose(np.diff(sums), np.diff(outputs), atol=1e-3)


def test_a_sheet_shows_the_slowing_and_names_nobody_else_and_nothing_from_the_header(model, folder, tmp_path):
    slowed(folder / "cohort/sub-001.edf").export(path := tmp_path / "new.edf", verbose="error")
    edf = edfio.read_edf(path, lazy_load_data=False)
    edf.patient = edfio.Patient(code="MRN4711", name="Planted_Name")
    edf.write(path)
    result = gadray_command("predict", model, path, "--sheets", tmp_path / "sheets", "--covariate", "age=99")
    page = html.unescape((tmp_path / "sheets/new.html").read_text("utf-8"))
    assert result.exit_code == 0 and max(map(len, result.stdout.splitlines())) <= 80
    assert re.search(r"The largest: [^.]*theta, T7 \(\+", page) and "age is 99, outside" in page
    assert "no diagnosis" in page and not re.search(rf"sub-0|MRN4711|Planted|{tmp_path.name}", page)
    figures = gadray.sheet_figures(model, path)
    assert list(figures) == ["prediction", "spectrum", "deviations", "contributions"]


def test_a_model_file_without_norms_gives_the_rest(tmp_path, folder):
    shutil.unpack_archive(ROOT / "tests/compatibility/format1-model2.zip", tmp_path)
    (page,) = gadray.write_sheets(next(tmp_path.rglob("*.gadray")), folder / "cohort/sub-001.edf", tmp_path / "sheets")
    text = page.read_text("utf-8")
    assert "has no norms" in text and "The prediction" in text and "The spectrum" in text


MEASURE = """<pre id="out"></pre><script>
onload = () => out.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {
  const page = frame.contentDocument;
  return {
    drawn: [...page.images].filter(image => image.naturalWidth).length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    text: page.body.innerText,
  };
}));
</script>"""


def test_in_chromium_noise_is_warned_of_before_any_number_and_a_sheet_prints_on_two_pages(model, folder, tmp_path):
    noise = np.random.default_rng(0).normal(0, 2e-5, (len(CHANNELS), 2500))
    noise = mne.io.RawArray(noise, mne.create_info(CHANNELS, 125, "eeg"), verbose="error")
    pages = gadray.write_sheets(model, [folder / "cohort/sub-001.edf", noise], tmp_path)
    frames = "".join(f'<iframe width="400" srcdoc="{html.escape(page.read_text("utf-8"))}"></iframe>' for page in pages)
    (tmp_path / "frames.html").write_text(f'<meta charset="utf-8">{frames}{MEASURE}', encoding="utf-8")
    dom = open_in_chromium(tmp_path / "frames.html", "--dump-dom")
    person, of_noise = json.loads(html.unescape(re.search(r'<pre id="out">(.*?)</pre>', dom)[1]))
    assert (person["drawn"], person["overflow"]) == (4, 0) and "unlike those" not in person["text"]
    assert "unlike those" in re.split(r"\d", of_noise["text"])[0]
    open_in_chromium(pages[1], f"--print-to-pdf={tmp_path / 'sheet.pdf'}")
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "sheet.pdf").read_bytes())) == 2


@pytest.mark.realdata
@pytest.mark.parametrize("cohort", COHORTS)
def test_three_to_seven_in_a_hundred_of_real_controls_values_deviate(real_data, tmp_path, cohort):
    shares = shares_beyond(real_data, cohort, tmp_path / "store.zarr", ["power_share"])
    assert len(shares) == 2 and shares["power_share"].between(0.03, 0.07).all()


@pytest.mark.realdata
def test_dementia_shows_its_slowing(real_data, tmp_path):
    overrides = ["norms={where: {group: control}, covariates: [age]}", "evaluation={repeats: 1, controls: false}"]
    data = real_data / "miltiadous-dementia"
    store = gadray.submit(ROOT / "jobs/diagnosis.yaml", data=data, store=tmp_path / "s", overrides=overrides)
    z = store.deviations().query("group == 'AD'").groupby("band")["z"].mean()
    assert z.idxmax() == "theta" and z["theta"] > 1.5 and z["alpha2"] < -0.5
