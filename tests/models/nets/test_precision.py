"""The parameter `precision`. Where the processor has no bfloat16, torch emulates it with the same rounding."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import gadray
from gadray.job.schema import Job
from gadray.models.nets import runtime, training
from gadray.models.nets.layers import gated_block
from gadray.models.nets.mlp import MLP
from gadray.pipeline.search.tasks import _cache_keys
from gadray.validation.model_spec import resolve_entry
from tests.models.net_sizes import SIZES
from tests.models.nets.test_learning import fit, subjects_right

TARGET = {"column": "group", "task": "classification", "decision": "most_probable"}


def pretend(monkeypatch, has):
    monkeypatch.setattr(runtime, "cpu_has_bfloat16", lambda: has)


@pytest.mark.parametrize("name", ["conv_gmlp", pytest.param("mstcnn", marks=pytest.mark.slow)])
def test_bfloat16_learns_as_well_as_float32(name, monkeypatch):
    pretend(monkeypatch, True)
    monkeypatch.setattr(gated_block, "_FUSE_FROM_VALUES", 0)
    (exact, test), (rounded, _) = (fit(name, SIZES[name] | {"precision": each}) for each in ("auto", "bfloat16"))
    assert not np.array_equal(exact.predict(test.samples), rounded.predict(test.samples))
    assert subjects_right(rounded, test) >= max(subjects_right(exact, test) - 0.05, 0.75)


@pytest.mark.parametrize("has", [False, True])
def test_the_record_and_the_checks_say_what_was_used(has, monkeypatch):
    pretend(monkeypatch, has)
    used, step = set(), training.Training._outputs
    monkeypatch.setattr(training.Training, "_outputs", lambda *given: used.add((y := step(*given)).dtype) or y)
    table = pd.DataFrame({"participant_id": [f"s{n}" for n in range(20)], "group": ["HC", "GAD"] * 10})
    model = {"model": "mlp", "params": {"precision": "bfloat16", "width": 4, "max_epochs": 1}}
    job = {"target": TARGET, "models": [model], "search": {"trials": 0}, "evaluation": {"folds": 2, "repeats": 1}}
    found = gadray.evaluate(np.random.default_rng(0).normal(size=(20, 3)), table, job)
    recorded = {json.loads(params)["precision"] for params in found.fits().query("model == 'mlp'")["params"]}
    assert (recorded, torch.bfloat16 in used) == ({"bfloat16" if has else "float32"}, has)
    said = found.checks().query("check == 'precision'")["message"].tolist()
    assert said == ([] if has else ["mlp was trained in float32 in 2 of 2 fits, since the processor has no bfloat16."])


def test_a_fit_that_fell_back_has_another_key_and_the_default_keeps_its_own(monkeypatch):
    def key(has, **params):
        pretend(monkeypatch, has)
        job = Job(data={"path": "cohort"}, target=TARGET, models=[{"model": "mlp", "params": params}])
        return _cache_keys(job, resolve_entry(job, job.models[0]))

    usual = key(True)
    assert len({usual, key(True, precision="bfloat16"), key(False, precision="bfloat16")}) == 3
    assert key(False) == key(True, precision="auto") == usual
    before = {name: value for name, value in MLP.defaults.items() if name != "precision"}
    monkeypatch.setattr(MLP, "defaults", before)
    assert key(True) == usual
