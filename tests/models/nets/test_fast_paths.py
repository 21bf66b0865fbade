"""Each fast path against its plain version: outputs, gradients and batch norm's statistics."""

import numpy as np
import pytest
import torch
from torch.nn import functional

from gadray.models.nets.conv_gmlp import ConvGMLP
from gadray.models.nets.layers import convolution, fused_gate, gate_kernels, gated_block
from gadray.models.nets.mstcnn import MSTCNN
from gadray.models.protocol import Context
from tests.models.nets.plain import PlainConvGMLP, PlainMSTCNN, assert_same_step, copy_weights

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("inputs", [1, 3])
@pytest.mark.parametrize("kernel", [(1, 64), (1, 7), (8, 1), (3, 1), (6, 40), (1, 1)])
@pytest.mark.parametrize(("channels", "samples"), [(2, 20), (5, 101)])
def test_same_conv_is_conv2d_to_rounding(inputs, kernel, channels, samples, monkeypatch):
    monkeypatch.setattr(convolution, "_VALUES_AT_ONCE", 2 * 4 * channels * samples)  # Parts of 2, 2 and 1.
    layer = convolution.SameConv(inputs, 4, kernel).double()
    x = torch.randn(5, inputs, channels, samples, dtype=torch.float64, requires_grad=True)
    ours, plain = layer(x), functional.conv2d(x, layer.weight, layer.bias, padding="same")
    slope = torch.randn_like(plain)
    gradients = [torch.autograd.grad(y, [x, layer.weight, layer.bias], slope) for y in (ours, plain)]
    torch.testing.assert_close(ours, plain, rtol=0, atol=1e-10)
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-10)


@pytest.mark.parametrize("branch", ["spatial_temporal", "temporal_spatial", "joint", "temporal", "temporal_plain"])
def test_mstcnn_is_the_plain_net(branch):
    ours = MSTCNN({"branch": branch, "filters": 2, "dropout": 0.0}, Context()).build((5, 110), 3)
    plain = PlainMSTCNN(5, 110, 3, branch, filters=2)
    copy_weights(ours, plain)
    assert_same_step(ours, plain, torch.randn(4, 5, 110))


def gmlp_pair(features, **params):
    params |= {"d_channel": 6, "d_ffn": 10}
    ours, plain = ConvGMLP(params, Context()).build((features,), 2), PlainConvGMLP(features, 2, **params)
    with torch.no_grad():  # At the start the gates are idle, and would hide a fault.
        for weight in ours.parameters():
            weight += 0.2 * torch.randn_like(weight)
    copy_weights(ours, plain)
    return ours, plain


@pytest.mark.parametrize("norm", ["batch", "layer", "none"])
@pytest.mark.parametrize("order", ["CS", "SC"])
def test_conv_gmlp_is_the_plain_net(norm, order):
    assert_same_step(*gmlp_pair(13, num_layers=2, norm=norm, order=order), torch.randn(7, 13))


@pytest.mark.parametrize(("num_layers", "features"), [(1, 13), (3, 13), (2, 1)])
def test_the_fused_step_is_the_plain_net(num_layers, features, monkeypatch):
    monkeypatch.setattr(gated_block, "_FUSE_FROM_VALUES", 0)
    monkeypatch.setattr(fused_gate, "_VALUES_AT_ONCE", 3 * 20 * features)  # Parts of 3, 3 and 1 windows.
    calls, fused = [], fused_gate.fused_gate
    monkeypatch.setattr(fused_gate, "fused_gate", lambda *given: calls.append(1) or fused(*given))
    assert_same_step(*gmlp_pair(features, num_layers=num_layers), 2 * torch.randn(7, features) + 1)
    assert len(calls) == num_layers


@pytest.mark.parametrize("num_layers", [1, 3])
def test_the_fused_step_in_bfloat16_is_the_plain_net_but_for_rounding(num_layers, monkeypatch):
    monkeypatch.setattr(gated_block, "_FUSE_FROM_VALUES", 0)
    monkeypatch.setattr(fused_gate, "_VALUES_AT_ONCE", 3 * 20 * 13)
    x = 2 * torch.randn(7, 13, generator=torch.Generator().manual_seed(0)) + 1

    def compare(tolerance):
        ours, plain = gmlp_pair(13, num_layers=num_layers)
        ours.forward = torch.autocast("cpu", torch.bfloat16)(ours.forward)
        assert_same_step(ours, plain, x, tolerance)

    compare(0.03)
    with pytest.raises(AssertionError):
        compare(1e-4)


def test_the_gelu_kernel_is_within_its_stated_error():
    z = torch.linspace(-20, 20, 100_001)[None]
    values, slopes = z.numpy().copy(), np.empty(z.shape, np.float32)
    gate_kernels.activate(values, np.zeros(1, np.float32), slopes)
    exact = z.double().requires_grad_()
    functional.gelu(exact).sum().backward()
    assert np.abs(values - functional.gelu(exact).detach().numpy()).max() < 2e-6
    assert np.abs(slopes - exact.grad.numpy()).max() < 2e-6
