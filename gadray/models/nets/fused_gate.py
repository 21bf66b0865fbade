"""The training step of a Conv_gMLP block (CS, batch norm) on the CPU, a few windows at a time.

Layer by layer, each operation streams a map of up to 100 MB through fresh memory. Here a part of the batch
goes through all of them while it is in the cache, and buffers are reused. Batch norm needs the whole batch's
statistics, which splits the forward and the backward pass in two.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

_VALUES_AT_ONCE = 2**18


def fused_gate(
    x: Tensor, widen: nn.Linear, norm: nn.BatchNorm1d, across: nn.Linear, narrow: nn.Linear
) -> Tensor:
    """narrow(passed * across(norm(gated))), where passed and gated are the halves of gelu(widen(x))."""
    weights = [weight for layer in (widen, norm, across, narrow) for weight in (layer.weight, layer.bias)]
    return _FusedGate.apply(x, norm, *weights)


class _FusedGate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, norm: nn.BatchNorm1d, *weights: Tensor) -> Tensor:
        widen, widen_bias, gain, shift, across, across_bias, narrow, narrow_bias = weights
        features = x.shape[2]
        size = features * max(1, _VALUES_AT_ONCE // (len(widen) * features))
        activated, slopes = [], []
        for part in x.flatten(1).split(size, dim=1):
            value, slope = _gelu_and_slope(torch.addmm(widen_bias[:, None], widen, part))
            activated.append(value)
            slopes.append(slope)
        halves = [value.chunk(2) for value in activated]
        mean, inverse_deviation = _batch_statistics([gated for _, gated in halves], norm)

        out, gates = x.new_empty(x.shape), []
        for (passed, gated), target in zip(halves, out.flatten(1).split(size, dim=1), strict=True):
            gated.sub_(mean).mul_(inverse_deviation)
            normed = (gated * gain[:, None]).add_(shift[:, None]).view(-1, features)
            gates.append(torch.addmm(across_bias, normed, across.T).view_as(passed))
            torch.addmm(narrow_bias[:, None], narrow, passed * gates[-1], out=target)
        ctx.save_for_backward(x, *weights)
        ctx.maps = halves, slopes, gates, inverse_deviation, size
        return out

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        x, *weights = ctx.saved_tensors
        halves, slopes, gates, inverse_deviation, size = ctx.maps
        del ctx.maps  # They are overwritten below, so a second backward pass must fail.
        widen, _, gain, shift, across, _, narrow, _ = weights
        totals = [torch.zeros_like(weight) for weight in weights]
        d_widen, d_widen_bias, d_gain, d_shift, d_across, d_across_bias, d_narrow, d_narrow_bias = totals
        features, d_out = x.shape[2], grads[0].contiguous().flatten(1)
        d_narrow_bias += d_out.sum(dim=1)

        for (passed, standard), slope, gate, d_part in zip(
            halves, slopes, gates, d_out.split(size, 1), strict=True
        ):
            d_narrow.addmm_(d_part, (passed * gate).T)
            d_product = narrow.T @ d_part
            slope[: len(gate)].mul_(gate).mul_(d_product)
            d_gate = d_product.mul_(passed).view(-1, features)
            d_across_bias += d_gate.sum(dim=0)
            d_across.addmm_(d_gate.T, (standard * gain[:, None]).add_(shift[:, None]).view(-1, features))
            d_normed = torch.mm(d_gate, across, out=gate.view(-1, features)).view_as(gate)
            d_shift += d_normed.sum(dim=1)
            d_gain += (d_normed * standard).sum(dim=1)

        d_x, count = x.new_empty(x.shape), d_out.shape[1]
        parts = zip(x.flatten(1).split(size, 1), d_x.flatten(1).split(size, 1), strict=True)
        for (_, standard), d_wide, d_normed, (part, target) in zip(halves, slopes, gates, parts, strict=True):
            d_normed.sub_(d_shift[:, None] / count).sub_(standard.mul_(d_gain[:, None] / count))
            d_wide[len(d_normed) :].mul_(d_normed.mul_(gain[:, None] * inverse_deviation))
            d_widen.addmm_(d_wide, part.T)
            d_widen_bias += d_wide.sum(dim=1)
            torch.mm(widen.T, d_wide, out=target)
        return d_x, None, *totals


def _gelu_and_slope(z: Tensor) -> tuple[Tensor, Tensor]:
    """Both share the normal distribution function, which is the costly part. Overwrites `z`."""
    below = (z * math.sqrt(0.5)).erf_().add_(1).mul_(0.5)
    value = z * below
    return value, below.addcmul_(z.square().mul_(-0.5).exp_(), z, value=1 / math.sqrt(2 * math.pi))


def _batch_statistics(parts: list[Tensor], norm: nn.BatchNorm1d) -> tuple[Tensor, Tensor]:
    """Each row's mean and inverse deviation over all the parts. Updates the norm's running statistics."""
    counts = parts[0].new_tensor([part.shape[1] for part in parts])
    means, squares = [], []
    for part in parts:
        means.append(part.mean(dim=1))
        squares.append((part - means[-1][:, None]).square_().sum(dim=1))
    count = counts.sum()
    mean = counts @ torch.stack(means) / count
    variance = (torch.stack(squares).sum(dim=0) + counts @ (torch.stack(means) - mean).square()) / count
    running: Any = norm
    running.num_batches_tracked += 1
    running.running_mean.lerp_(mean, norm.momentum)
    running.running_var.lerp_(variance * count / (count - 1), norm.momentum)
    return mean[:, None], (variance + norm.eps).rsqrt()[:, None]
