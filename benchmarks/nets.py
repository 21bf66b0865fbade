"""A training step of MSTCNN and of Conv_gMLP on the CPU: against plain layers, and in bfloat16 against float32."""

import warnings
from functools import partial

import torch
from torch.nn import functional

from benchmarks.timing import Row, best_times
from gadray.models.nets.conv_gmlp import ConvGMLP
from gadray.models.nets.mstcnn import MSTCNN
from gadray.models.nets.runtime import half_type, torch_session
from gadray.models.protocol import Context
from tests.models.nets.plain import PlainConvGMLP, PlainMSTCNN, assert_same_step, copy_weights

PAPERS_SIZE = {"d_channel": 64, "num_layers": 8, "d_ffn": 256}


def _step(network, optimizer, x, classes, half=None):
    optimizer.zero_grad()
    with torch.autocast("cpu", half, enabled=half is not None):
        outputs = network(x)
    functional.cross_entropy(outputs.float(), classes).backward()
    optimizer.step()


def _times(ours, plain, x, repeats):
    copy_weights(ours, plain)
    # Among MSTCNN's millions of ReLU inputs, rounding moves a few across zero.
    assert_same_step(ours, plain, x, tolerance=1e-3)
    classes = torch.arange(len(x)) % 2
    steps = [partial(_step, net, torch.optim.AdamW(net.parameters(), fused=True), x, classes) for net in (ours, plain)]
    times = best_times(*steps, repeats=repeats)
    with torch.profiler.profile() as profile:
        steps[0]()
    own = {event.key: event.self_cpu_time_total for event in profile.key_averages()}
    products = sum(time for name, time in own.items() if name.rstrip("_").endswith("mm")) / sum(own.values())
    return times, f"matrix products are {products:.0%} of the step"


def _mstcnn():
    ours = MSTCNN({"dropout": 0.0}, Context()).build((16, 500), 2)
    times, _ = _times(ours, PlainMSTCNN(16, 500, 2), torch.randn(32, 16, 500), repeats=2)
    return Row("MSTCNN training step, batch 32", "the same net with plain Conv2d", *times, 2.5)


def _conv_gmlp(name, batch_size, repeats, **sizes):
    ours = ConvGMLP(sizes, Context()).build((480,), 2)
    times, profile = _times(ours, PlainConvGMLP(480, 2, **sizes), torch.randn(batch_size, 480), repeats)
    return Row(
        f"Conv_gMLP training step, {name}, batch {batch_size}", "the same net in plain layers", *times, 1.5, profile
    )


def _bfloat16(name, network, x):
    half, optimizer = half_type("bfloat16", x.device), torch.optim.AdamW(network.parameters(), fused=True)
    steps = [partial(_step, network, optimizer, x, torch.arange(len(x)) % 2, kind) for kind in (half, None)]
    note = "" if half else "this processor has no bfloat16, so both sides ran in float32"
    return Row(f"{name} with precision: bfloat16", "float32", *best_times(*steps, repeats=2), 2.5, note)


def measure():
    with torch_session(Context(threads=1)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using padding='same'")
        torch.manual_seed(0)
        return [
            _mstcnn(),
            _conv_gmlp("default size", 64, repeats=5, d_channel=32, num_layers=1, d_ffn=128),
            _conv_gmlp("the paper's size", 96, repeats=2, **PAPERS_SIZE),
            _bfloat16("Conv_gMLP's step", ConvGMLP(PAPERS_SIZE, Context()).build((480,), 2), torch.randn(96, 480)),
            _bfloat16("MSTCNN's step", MSTCNN({}, Context()).build((16, 500), 2), torch.randn(32, 16, 500)),
        ]
