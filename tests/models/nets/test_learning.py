"""What the nets learn from simulated cohorts, beyond the suite that every model passes."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from gadray.models.nets.conv_gmlp import ConvGMLP
from gadray.models.protocol import Context
from gadray.models.registry import MODELS
from gadray.stats.metrics import by_subject, score
from tests.models.net_sizes import SIZES
from tests.models.nets.plain import PlainConvGMLP, copy_weights
from tests.models.nets.test_architectures import ABLATIONS, ON_SIGNAL
from tests.simulated import simulated


def fit(name, params, start=0, **settings):
    """The model, and a cohort of other people. `start` seeds the fit."""
    kind = "signal" if name in ON_SIGNAL else "pli"
    settings = {"bands": ("beta",), "window": 2, "seconds": 30, **settings}
    train, test = (simulated(kind, seed=seed, **settings) for seed in (0, 1))
    model = MODELS.load(name)(params, Context(classes=len(train.classes), seed=start))
    model.fit(train.samples)
    return model, test


def subjects_right(model, test):
    samples = test.samples
    return score("balanced_accuracy", *by_subject(samples.subject, samples.y, model.predict(samples))[1:])


def slow_on_signal(name, *more):
    return pytest.param(name, *more, marks=[pytest.mark.slow] if name in ON_SIGNAL else [])


@pytest.mark.parametrize(("name", "params"), [slow_on_signal(*ablation) for ablation in ABLATIONS], ids=str)
def test_every_ablation_learns(name, params):
    assert subjects_right(*fit(name, SIZES[name] | params)) >= 0.75


@pytest.mark.slow
@pytest.mark.parametrize("name", SIZES)
def test_three_classes_are_learnt(name):
    bands = ("beta",) if name in ON_SIGNAL else None
    cohort = {"groups": ("HC", "GAD", "DD"), "bands": bands, "per_group": 24, "window": 4, "seconds": 20}
    assert np.mean([subjects_right(*fit(name, SIZES[name], start, **cohort)) for start in range(3)]) >= 0.6


@pytest.mark.slow
@pytest.mark.parametrize("name", SIZES)
def test_the_defaults_learn(name):
    """On the broadband signal, or on PLI in the beta band. MRCNN has the head of the shipped job."""
    params = {"head": "mean"} if name == "mrcnn" else {}
    assert subjects_right(*fit(name, params, **({"bands": None} if name in ON_SIGNAL else {}))) >= 0.75


@pytest.mark.slow
def test_mrcnn_s_flat_head_memorises_windows_where_the_mean_over_time_generalises():
    train = simulated("signal", seed=0, bands=None, window=2, seconds=30).samples
    on_new_people = {}
    for head in ("flat", "mean"):
        model, test = fit("mrcnn", {"head": head}, bands=None)
        assert score("accuracy", train.y, model.predict(train)) > 0.8
        on_new_people[head] = score("accuracy", test.samples.y, model.predict(test.samples))
    assert on_new_people["mean"] > on_new_people["flat"] + 0.1


@pytest.mark.parametrize("target", ["hama", "group"])
def test_conv_gmlp_s_weights_recover_the_planted_edges(target):
    model, test = fit("conv_gmlp", SIZES["conv_gmlp"], target=target, bands=None, window=4, seconds=60)
    weights = model.explain(test.samples)
    assert weights.sum() == pytest.approx(1)
    assert set(test.planted) <= set(np.argsort(-weights)[:20])  # Of 480. The summary of edges counts 20.


def test_the_weights_come_from_the_net_and_not_from_the_test_labels():
    model, test = fit("conv_gmlp", SIZES["conv_gmlp"], effect=0)
    planted = simulated(seed=1, bands=("beta",), window=2, seconds=30)
    weights = model.explain(planted.samples)
    assert np.isin(np.argsort(-weights)[: len(test.planted)], test.planted).mean() <= 0.5


@pytest.mark.parametrize("explain_at", ["lift", "last_block"])
@pytest.mark.parametrize("target", ["hama", "group"])
def test_the_maps_follow_their_definitions(target, explain_at):
    sizes = {"d_channel": 4, "num_layers": 2, "d_ffn": 4}
    model, test = fit("conv_gmlp", {**sizes, "explain_at": explain_at, "max_epochs": 1}, target=target)
    samples = test.samples.take(np.arange(0, len(test.samples), 20))
    plain = PlainConvGMLP(120, len(test.classes) or 1, **sizes).double().eval()
    copy_weights(model.network, plain)
    x = torch.cat([x for _, x in model.batches(samples)]).double()
    lifted = plain.lift(x[:, None])
    last = plain.blocks(lifted)
    outputs = plain.head(last.mean(dim=2))
    if test.classes:
        scores = outputs.log_softmax(dim=1)[np.arange(len(x)), samples.y] - outputs.log_softmax(dim=1).mean(dim=1)
    else:
        trained = simulated(target=target, bands=("beta",), window=2, seconds=30).samples.y
        scores = 1 / ((outputs[:, 0] * trained.std() + trained.mean() - torch.tensor(samples.y)) ** 2 + 1e-9)
    at_lift, at_last = torch.autograd.grad(scores.sum(), [lifted, last])
    if explain_at == "lift":
        products = at_lift * (lifted - plain.lift(torch.zeros_like(x[:, None])))
    else:
        products = at_last.mean(dim=2, keepdim=True) * last
    maps = products.sum(dim=1).relu().detach()
    expected = (maps / maps.sum(dim=1, keepdim=True)).nan_to_num().mean(dim=0)
    assert expected.sum() > 0.1
    np.testing.assert_allclose(model.explain(samples), expected.numpy(), atol=1e-5)


def test_an_exact_prediction_gives_no_weight_and_no_nan():
    model, test = fit("conv_gmlp", ConvGMLP.smallest, target="hama")
    assert not model.explain(replace(test.samples, y=model.predict(test.samples))).any()
