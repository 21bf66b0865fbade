"""Workers with logical GPUs, and workers that help a search. CUDA's faults are planted by the gated plug-in."""

import pytest

import gadray
from tests.cluster.sandbox import finish
from tests.cluster.study import SECRETS

pytestmark = pytest.mark.cluster

ON_A_QUARTER = [{"model": "gated_ridge", "resources": {"gpu": 0.25}}]


def test_a_cuda_error_costs_one_worker_and_a_refit_without_memory_gets_a_larger_share(study, reference):
    in_a_trial, *_, in_a_refit = (start["unit"] for start in reference.ledger("search"))
    (study.gate / f"cuda-{in_a_trial}").touch()
    (study.gate / f"memory-{in_a_refit}").touch()
    (study.gate / "mock-cuda").touch()
    study.write_job(models=ON_A_QUARTER)
    study.submit(GADRAY_GPUS="1")
    study.assert_same_as(reference, other_than=["run"])
    assert set(gadray.open_store(study.store).fits().query("model == 'gated_ridge'")["device"]) == {"cuda"}
    starts = study.ledger("search")
    broken, replacement = (start for start in starts if start["unit"] == in_a_trial)
    assert [start for start in starts if start["pid"] == broken["pid"]][-1] == broken != replacement
    assert [start["share"] for start in starts if start["unit"] == in_a_refit] == [0.25, 0.5, 1]


def test_a_net_stops_before_any_work_without_cuda_and_an_exclusive_gpu_is_not_shared(study):
    study.install("nvidia-smi", "echo '0, GPU-a, Tesla V100, 580.65.06, Exclusive_Process, 7.0'")
    study.write_job(models=["mlp"])
    refusal = study.submit(status=2, GADRAY_GPUS="1").stderr
    assert "mlp was given a GPU. PyTorch cannot use the GPU of login (Tesla V100, driver 580)" in refusal
    assert "--index-url https://download.pytorch.org/whl/cu126" in refusal
    assert study.ledger("prepare") == []

    study.write_job(models=ON_A_QUARTER)
    said = study.submit(GADRAY_GPUS="1").stderr
    assert 'gated_ridge was given a GPU, but its device is "cpu"' in said
    assert "exclusive-process mode" in said
    assert {start["share"] for start in study.ledger("search")} == {1}


def test_a_lone_search_uses_both_workers_and_a_joined_cluster_gets_no_credentials(study, on_shared_ray):
    study.write_job(search={"trials": 6, "inner_folds": 2}, evaluation={"scheme": "holdout", "repeats": 1})
    study.hold("search", after=0)
    submission = on_shared_ray()
    search, helper = study.held("search", 2, submission)
    assert search["pid"] != helper["pid"]
    study.assert_no_secret_is_exposed(search)
    assert not any(SECRETS.keys() & start["variables"] for start in (search, helper))
    study.release("search")
    finish(submission)
    units = [start["unit"] for start in study.ledger("search")]
    assert len(units) == len(set(units)) == 6 * 2 + 1
