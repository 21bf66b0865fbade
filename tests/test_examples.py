"""The scripts in examples/ run, and what they compute is right."""

import runpy
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.model_selection import cross_val_predict

from tests.conftest import ROOT


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")

    yield run
    plt.close("all")


def test_a_study_of_classes_from_python_and_the_other_scripts_on_it(ray_cluster, simulated_folder, run_example, capsys):
    study = run_example("run_a_study.py", simulated_folder)
    assert set(study["results"]["model"]) == {"auto", "baseline", "linear", "sklearn"}
    assert "proba_GAD" in capsys.readouterr().out
    assert len(run_example("compare_your_own_model.py", "example.zarr")["scores"]) == 1
    assert set(run_example("plot_with_mne.py", "example.zarr", "alpha.png")["by_group"].index) == {"GAD", "HC"}


def test_an_outside_model_is_scored_on_the_runs_folds(sweep, run_example):
    names = run_example("compare_your_own_model.py", sweep.path)
    first_repeat = [fold for fold, repeat in zip(names["folds"], names["repeat_of_fold"], strict=True) if repeat == 0]
    predicted = cross_val_predict(ExtraTreesRegressor(random_state=0), names["X"], names["y"], cv=first_repeat)
    assert names["scores"][0] == pytest.approx(np.abs(predicted - names["y"]).mean())


def test_alpha_is_mapped_where_the_simulator_puts_it(sweep, run_example, tmp_path):
    share = run_example("plot_with_mne.py", sweep.path, "alpha.png")["by_subject"].mean()
    assert share[["O1", "O2"]].min() > share[["Fp1", "Fp2"]].max()
    assert plt.imread(tmp_path / "alpha.png").std() > 0
