"""The GPU checks. The libraries are real and find no GPU; nvidia-smi is a script that describes one."""

import os

import pytest

from gadray.models.protocol import DeviceError, Model
from gadray.models.registry import MODELS
from gadray.pipeline import gpus

TWO_CARDS = """\
0, GPU-a, Tesla V100-SXM2-32GB, 580.65.06, Default, 7.0
1, GPU-b, NVIDIA A100-PCIE-40GB, 580.65.06, Exclusive_Process, 8.0
"""


@pytest.fixture(autouse=True)
def no_gpu_and_nothing_remembered(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    yield
    gpus.own_card.cache_clear()
    gpus.cuda_problem.cache_clear()


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    def install(script):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{script}")
        (tmp_path / "nvidia-smi").chmod(0o700)
        monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    return install


def test_every_built_in_gpu_model_names_a_library_that_can_be_probed():
    classes = {name: MODELS.load(name) for name in MODELS.built_in}
    libraries = {name: gpus.libraries_of(cls) for name, cls in classes.items() if cls.gpu != "never"}
    assert libraries.items() >= {"mlp": ["torch"], "ensemble": ["xgboost", "catboost"]}.items()
    assert all(libraries.values())


@pytest.mark.parametrize(("model", "title"), [("mlp", "PyTorch"), ("xgboost", "XGBoost"), ("catboost", "CatBoost")])
def test_a_model_whose_library_cannot_start_cuda_is_stopped_with_the_install_line(model, title):
    assert gpus.device(MODELS.load(model), 0) == "cpu"
    with pytest.raises(DeviceError, match=f"^{title} cannot use the GPU of .*pip install"):
        gpus.device(MODELS.load(model), 0.5)


def test_a_booster_is_judged_by_its_own_library_and_not_by_pytorch(monkeypatch):
    monkeypatch.setattr("catboost.utils.get_gpu_device_count", lambda: 1)
    assert gpus.device(MODELS.load("catboost"), 1) == "cuda"
    assert set(gpus.find_problems({"catboost", "torch"})) == {"torch"}


def test_a_plug_in_that_names_no_library_is_not_stopped():
    assert gpus.device(Model, 1) == "cpu"


@pytest.mark.parametrize(("visible", "name", "exclusive"), [("0", "V100", False), ("GPU-b", "A100", True)])
def test_a_worker_finds_its_own_card_and_its_mode(nvidia_smi, monkeypatch, visible, name, exclusive):
    nvidia_smi(f"printf '{TWO_CARDS}'")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert name in gpus.own_card().name
    assert gpus.own_card().exclusive == exclusive


def test_a_driver_too_old_to_report_the_compute_capability_is_still_described(nvidia_smi):
    nvidia_smi('case "$1" in *compute_cap*) exit 2;; esac; echo "0, GPU-a, Tesla P100, 470.57.02, Default"')
    assert "(Tesla P100, driver 470)" in gpus.cuda_problem("torch")
    assert "updated to 525" in gpus.cuda_problem("torch")


@pytest.mark.parametrize(
    ("driver", "capability", "advice"),
    [(580, 7.0, "cu126"), (550, 8.0, "cu126"), (580, 8.0, "cu130"), (570, 12.0, "updated to 580")],
)
def test_the_advice_fits_the_card_and_its_driver(driver, capability, advice):
    assert advice in gpus.install_advice("torch", gpus.Card("a card", driver, False, capability))
