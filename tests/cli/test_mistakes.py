"""A researcher's mistakes each get one helpful message, before Ray starts, and harm nothing."""

import pytest

from tests.jobs import files_in, gadray_command, write_job

MISTAKES = {
    "a typo in a key": ({"evaluation": {"fold": 3}}, "Did you mean 'folds'"),
    "a typo in a model": ({"models": ["lightbgm"]}, "Did you mean 'lightgbm'"),
    "a typo in a feature": ({"features": ["relative_powr"]}, "Did you mean 'relative_power'"),
    "an unknown parameter": ({"models": [{"model": "lightgbm", "params": {"num_leafs": 3}}]}, "'num_leaves'"),
    "a parameter out of range": ({"models": [{"model": "svm", "space": {"C": {"uniform": [-1, 1]}}}]}, "svm"),
    "a wrong folder": ({"data": {"path": "nowhere"}}, "nowhere"),
    "a wrong column": ({"target": {"column": "gruop", "task": "classification"}}, "Did you mean 'group'"),
    "classes as a score": ({"target": {"column": "group", "task": "regression"}}, "row"),
    "more folds than subjects": ({"evaluation": {"folds": 20}}, "evaluation.folds"),
    "one class only": ({"data": {"where": {"group": ["GAD"]}}}, "GAD"),
    "a channel that the files lack": ({"data": {"channels": ["Fp1", "Cz"]}}, "Cz"),
    "a window longer than the recordings": ({"windows": {"seconds": [60]}}, "60 s"),
    "a window too short for the net": ({"windows": {"seconds": [0.4]}, "models": ["mstcnn"]}, "mstcnn"),
    "a band past the Nyquist rate": ({"preprocess": {"band": [1, 80]}}, "Nyquist"),
    "selection for a net on the signal": (
        {"models": [{"model": "eegnet", "select": "anova"}]},
        "Remove select",
    ),
    "a window length with nothing to compute": (
        {"target": None, "models": [], "features": [], "windows": {"seconds": [2, 10], "store_epochs": [10]}},
        "nothing is computed at 2 s",
    ),
    "a GPU for a model that cannot use one": (
        {"models": [{"model": "svm", "resources": {"gpu": 1}}]},
        "svm: cannot use a GPU",
    ),
    "a renamed baseline": ({"models": [{"model": "baseline", "name": "chance"}]}, "Remove its name"),
    "models without a target": ({"target": None}, "need a target"),
    "the cohort's folder as the store": ({"store": "cohort"}, "not a gadray store"),
    "a file as the store": ({"store": "job.yaml"}, "not a gadray store"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_a_job(tmp_path, simulated_folder, mistake):
    changes, advice = MISTAKES[mistake]
    (tmp_path / "cohort").symlink_to(simulated_folder)
    job = write_job(tmp_path, **changes | {"data": {"simulate": None, "path": "cohort"} | changes.get("data", {})})
    before = files_in(tmp_path) | files_in(simulated_folder)
    outcome = gadray_command("submit", job)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert outcome.stderr.startswith("Error: ") and outcome.stderr.count("Error") == 1
    assert advice in outcome.stderr
    assert str(tmp_path) in outcome.stderr or str(simulated_folder) in outcome.stderr
    assert files_in(tmp_path) | files_in(simulated_folder) == before


@pytest.mark.parametrize("command", ["results", "report", "status", "logs", "cancel", "submit"])
def test_a_path_that_does_not_exist(tmp_path, command):
    outcome = gadray_command(command, tmp_path / "absent")
    assert outcome.exit_code == 2 and "absent" in outcome.stderr
    assert not files_in(tmp_path)
