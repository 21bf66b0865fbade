"""A fused forward and backward pass of a Conv_gMLP block (order CS, batch norm), for training on the CPU.

With plain layers, each operation writes a feature map of up to 100 MB to fresh memory. Here a few windows go
through all the operations while they are in the processor's cache, and buffers are reused. Batch norm needs the
whole batch's statistics, which splits both the forward and the backward pass in two.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from gadray.models.nets.layers import gate_kernels as kernels

_VALUES_AT_ONCE = 2**19


def fused_gate(
    x: Tensor,
    widen: tuple[Tensor, Tensor],
    norm: nn.BatchNorm1d,
    across: nn.Linear,
    narrow: nn.Linear,
    pooled: bool,
    products_in: torch.dtype = torch.float32,
) -> Tensor:
    """Return narrow(passed * across(norm(gated))), where passed and gated are the halves of gelu(widen(x)).

    `widen` is a weight and a bias. With `pooled`, the result is averaged over the features. Only the matrix
    products have the type `products_in`: all else, and every sum over parts of the batch, is float32.
    """
    weights = [weight for layer in (norm, across, narrow) for weight in (layer.weight, layer.bias)]
    return _FusedGate.apply(x, norm, x.shape[2] if pooled else 1, products_in, *widen, *weights)


class _FusedGate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, norm: nn.BatchNorm1d, pool: int, kind: torch.dtype, *weights: Tensor) -> Tensor:
        widen, widen_bias, gain, shift, across, across_bias, narrow, narrow_bias = weights
        widen, across, narrow = ctx.matrices = widen.to(kind), across.to(kind), narrow.to(kind)
        features, half = x.shape[2], len(gain)
        size = features * max(1, _VALUES_AT_ONCE // (len(widen) * features))
        inputs = [part.contiguous().to(kind) for part in x.flatten(1).split(size, dim=1)]
        maps, slopes, moments = [], [], x.new_empty(2, len(inputs), half)
        for number, part in enumerate(inputs):
            maps.append(_product(widen, part))
            slopes.append(torch.empty_like(maps[-1]))
            _run(kernels.activate, maps[-1], widen_bias, slopes[-1])
            _run(kernels.moments, maps[-1][half:], *moments[:, number])
        mean, precision = _batch_statistics(moments, [part.shape[1] for part in inputs], norm)

        gates, outputs = [], []
        for passed, gated in (part.chunk(2) for part in maps):
            normed = torch.empty_like(gated)
            _run(kernels.normalise, gated, mean, gain * precision, shift, normed)
            gates.append(_product(normed.view(-1, features).to(kind), across.T, across_bias).view_as(gated))
            product = _pooled(torch.mul(passed, gates[-1], out=normed), pool)
            outputs.append(_product(narrow, product.to(kind), narrow_bias[:, None]))
        ctx.save_for_backward(*weights)
        ctx.parts = list(zip(inputs, maps, slopes, gates, strict=True)), mean, precision, size, pool
        return torch.cat(outputs, dim=1).view(len(narrow), x.shape[1], -1)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        parts, mean, precision, size, pool = ctx.parts
        del ctx.parts  # They are overwritten below, so a second backward pass must fail.
        weights, (widen, across, narrow) = ctx.saved_tensors, ctx.matrices
        (gain, shift), kind = weights[2:4], widen.dtype
        totals = [torch.zeros_like(weight) for weight in weights]
        d_widen, d_widen_bias, d_gain, d_shift, d_across, d_across_bias, d_narrow, d_narrow_bias = totals
        features, half, d_out = len(across), len(gain), grads[0].flatten(1)

        for (_, maps, slopes, gate), strided in zip(parts, d_out.split(size // pool, dim=1), strict=True):
            d_part = strided.contiguous()
            d_narrow_bias += d_part.sum(dim=1)
            d_gate = _product(narrow.T, d_part := d_part.to(kind))
            if pool > 1:
                d_gate = (d_gate / pool)[:, :, None].expand(-1, -1, pool).contiguous().flatten(1)
            _run(kernels.back_through_product, d_gate, maps[:half], gate, slopes[:half])
            _add_product(d_narrow, d_part, _pooled(gate, pool).to(kind).T)
            # The gate's buffer takes its normalised input again, and then that input's gradient.
            _run(kernels.normalise, maps[half:], mean, gain * precision, shift, gate)
            d_gate, by_feature = d_gate.view(-1, features), gate.view(-1, features)
            d_across_bias += d_gate.sum(dim=0)
            _add_product(d_across, (d_gate := d_gate.to(kind)).T, by_feature.to(kind))
            _add_product(by_feature, d_gate, across, keep=0)
            _run(kernels.add_norm_sums, gate, maps[half:], mean, d_shift, d_gain)
        d_gain *= precision

        count, d_inputs = d_out.shape[1] * pool, []
        terms = torch.stack([mean, gain * precision, d_shift / count, d_gain * precision / count], dim=1)
        for part, maps, d_wide, d_normed in parts:
            _run(kernels.back_through_norm, d_normed, maps[half:], terms, d_wide[half:])
            d_widen_bias += d_wide.sum(dim=1)
            _add_product(d_widen, d_rounded := d_wide.to(kind), part.T)
            d_inputs.append(_product(widen.T, d_rounded))
        return torch.cat(d_inputs, dim=1).view(widen.shape[1], -1, features), None, None, None, *totals


def _product(left: Tensor, right: Tensor, bias: Tensor | None = None) -> Tensor:
    """Return left @ right + bias in float32. A bias near 1 would round away a small product in bfloat16."""
    if bias is None:
        return (left @ right).float()
    return torch.addmm(bias, left, right) if left.dtype == bias.dtype else torch.add(bias, left @ right)


def _add_product(total: Tensor, left: Tensor, right: Tensor, keep: int = 1) -> None:
    """Add left @ right to `total`, or with `keep` 0 overwrite it."""
    if left.dtype == total.dtype:
        total.addmm_(left, right, beta=keep)
    else:
        (total.add_ if keep else total.copy_)(left @ right)


def _pooled(maps: Tensor, pool: int) -> Tensor:
    return maps.view(len(maps), -1, pool).mean(dim=2) if pool > 1 else maps


def _run(kernel: Callable[..., None], *tensors: Tensor) -> None:
    kernel(*(tensor.detach().numpy() for tensor in tensors))


def _batch_statistics(moments: Tensor, sizes: list[int], norm: Any) -> tuple[Tensor, Tensor]:
    """Return each channel's mean and inverse deviation over all parts, and update the norm's running statistics."""
    (means, squares), counts, count = moments, moments.new_tensor(sizes), sum(sizes)
    mean = counts @ means / count
    variance = (squares.sum(dim=0) + counts @ (means - mean).square()) / count
    norm.num_batches_tracked += 1
    norm.running_mean.lerp_(mean, norm.momentum)
    norm.running_var.lerp_(variance * count / (count - 1), norm.momentum)
    return mean, (variance + norm.eps).rsqrt()
