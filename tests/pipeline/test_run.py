"""One run of EDF files through Ray Data, Zarr and Ray Tune, checked against plain computations."""

import io
import itertools
import json
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import signal
from sklearn.metrics import balanced_accuracy_score

import gadray
from gadray.job.schema import DEFAULT_CHANNELS
from tests.jobs import gadray_command, write_job

BANDS = {"theta": (4, 8), "alpha1": (8, 10), "alpha2": (10, 13), "beta": (13, 30)}
PLACE = ["split", "repeat", "fold"]


@pytest.fixture(scope="module")
def store(ray_cluster, simulated_folder, tmp_path_factory):
    job = write_job(
        tmp_path_factory.mktemp("run"),
        windows={"seconds": [2, 4], "overlap": 0.5, "store_epochs": [4]},
        features=["pli", "relative_power"],
        models=[
            {"model": "linear", "bands": ["beta", "broadband"], "select": "anova"},
            {"model": "lightgbm", "windows": [4], "params": {"max_rounds": 10, "min_data_in_leaf": 3}},
        ],
        search={"trials": 3},
        evaluation={"splits": ["subject", "segment"], "repeats": 2, "permutations": 1},
    )
    return gadray.submit(job, data=simulated_folder)


def plain_bands(path, up=1, down=2, channels=DEFAULT_CHANNELS, padtype="edge"):
    def band_pass(x, edges):
        return signal.sosfiltfilt(signal.butter(4, edges, "bandpass", fs=125, output="sos"), x)

    raw = mne.io.read_raw_edf(path, infer_types=True, verbose="error").get_data(list(channels), units="uV")
    broadband = band_pass(signal.resample_poly(raw, up, down, axis=1, padtype=padtype), (4, 30))
    return {name: band_pass(broadband, edges) for name, edges in BANDS.items()} | {"broadband": broadband}


def plain_pli(band, start_s, seconds):
    z = signal.hilbert(band)[:, round(start_s * 125) : round((start_s + seconds) * 125)]
    return [abs(np.sign((a * b.conj()).imag).mean()) for a, b in itertools.combinations(z, 2)]


def test_stored_pli_and_epochs_agree_with_plain_scipy(store, simulated_folder):
    bands = plain_bands(simulated_folder / "sub-003.edf")
    pli, epochs = store.features("pli", window=4), store.epochs(window=4)
    assert (pli.dims, epochs.dims) == (("epoch", "band", "pair"), ("epoch", "band", "channel", "sample"))
    assert pli["pair"].values[:2].tolist() == ["Fp1-Fp2", "Fp1-F3"]
    assert pli["band"].values.tolist() == epochs["band"].values.tolist() == list(BANDS)
    assert epochs.chunks is not None

    own = pli["subject"].values == "sub-003"
    starts = pli["start"].values[own]
    assert set(starts) <= set(range(0, 17, 2)) and len(starts) >= 7
    expected = [[plain_pli(bands[name], start, 4) for name in BANDS] for start in starts]
    assert np.abs(pli.values[own] - expected).mean() < 1e-5
    row, first = np.flatnonzero(own)[3], round(starts[3] * 125)
    np.testing.assert_allclose(epochs[row].sel(band="beta"), bands["beta"][:, first : first + 500], atol=0.01)
    broadband = store.epochs(window=4, band="broadband")
    np.testing.assert_allclose(broadband[row, 0], bands["broadband"][:, first : first + 500], atol=0.01)


def test_what_the_run_lacks_is_explained(store):
    assert store.features("relative_power", window=2).dims == ("epoch", "band", "channel")
    for query, message in [
        (lambda: store.epochs(window=2), "store_epochs"),
        (lambda: store.features("pli", window=3), "windows of 2, 4 s"),
        (lambda: store.features("plv", window=2), "Did you mean 'pli'"),
        (lambda: store.results(run="jbo"), "no run 'jbo'"),
    ]:
        with pytest.raises(gadray.InputError, match=message):
            query()


def test_every_window_is_predicted_once_per_repeat_with_its_own_label(store, simulated_folder):
    predictions = store.predictions()
    truth = pd.read_csv(simulated_folder / "participants.tsv", sep="\t").set_index("participant_id")["group"]
    assert (predictions["true"] == predictions["subject"].map(truth)).all()
    for (_, window, _, _), rows in predictions.groupby(["model", "window", "split", "repeat"]):
        pli = store.features("pli", window=window)
        assert sorted(zip(rows["recording"], rows["start"], strict=True)) == sorted(
            zip(pli["recording"].values, pli["start"].values, strict=True)
        )


def test_only_the_segment_split_puts_a_subject_on_both_sides(store):
    folds = store.predictions().groupby(["split", "repeat", "subject"])["fold"].nunique()
    assert (folds["subject"] == 1).all() and (folds["segment"] == 2).all()
    inner, outer = (
        set(table.loc[table["split"] == "subject", ["repeat", "fold", "subject"]].itertuples(index=False))
        for table in (store.inner_predictions(), store.predictions())
    )
    assert len(inner) == len(outer) == 24 and not inner & outer


def test_results_follow_from_the_predictions(store):
    rows = store.predictions().query("model == 'linear' and window == 2 and split == 'subject'")
    subjects = rows.groupby(["repeat", "subject", "true"])["proba_GAD"].mean().reset_index()
    scores = [balanced_accuracy_score(r["true"] == "GAD", r["proba_GAD"] > 0.5) for _, r in subjects.groupby("repeat")]
    results = store.results().set_index(["model", "window", "split", "level", "metric"])
    assert results.loc[("linear", 2, "subject", "subject", "balanced_accuracy"), "mean"] == pytest.approx(
        np.mean(scores)
    )


def test_auto_is_the_best_inner_score_of_each_fold(store):
    fits, predictions = store.fits(), store.predictions()
    best = fits[fits["model"].isin(["linear", "lightgbm"])].groupby(PLACE)["inner_score"].max()
    for auto in fits[fits["model"] == "auto"].itertuples():
        assert auto.inner_score == best[auto.split, auto.repeat, auto.fold]
        fold = predictions[(predictions[PLACE] == [auto.split, auto.repeat, auto.fold]).all(axis=1)]
        chosen = fold[(fold["model"] == auto.chosen_model) & (fold["window"] == auto.chosen_window)]
        assert fold.loc[fold["model"] == "auto", "proba_GAD"].tolist() == chosen["proba_GAD"].tolist()


def test_trials_and_provenance_are_kept(store):
    trials = store.trials()
    assert trials.groupby(["model", "window"]).size().to_dict() == {
        ("lightgbm", 4): 24,
        ("linear", 2): 24,
        ("linear", 4): 24,
    }
    assert all(16 <= json.loads(p)["num_leaves"] <= 96 for p in trials.loc[trials["model"] == "lightgbm", "params"])
    info = store.info()
    assert (info.classes, info.simulated, info.packages["mne"]) == (("HC", "GAD"), True, mne.__version__)
    assert store.recordings()["input_hash"].nunique() == 12
    assert store.permutations()["permutations"].eq(1).all() and len(store.permutations()) == 4
    totals = store.importance("band").groupby(["model", "window", "split"])["weight"].sum()
    assert totals.tolist() == pytest.approx([1] * 6)


def test_a_finished_run_leaves_no_file_per_trial(store):
    assert [path.name for path in Path(store.path, "scratch").iterdir()] == ["zarr.json"]


def test_the_command_gives_the_same_results_and_the_caveat_in_every_format(store):
    table = gadray_command("results", store.path).stdout
    assert "simulated" in table and "recognising" in table and "lightgbm" in table
    for style, read in (("csv", pd.read_csv), ("json", pd.read_json)):
        rows = read(io.StringIO(gadray_command("results", store.path, "--format", style).stdout))
        np.testing.assert_allclose(rows["mean"], store.results()["mean"])
        assert rows.loc[rows["split"] == "segment", "caveat"].str.contains("recognising").all()
