"""Attention, and convolutions over (window, filter, channel, sample) that keep the size and are fast on a CPU."""

from collections.abc import Iterator
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import nn
from torch.nn import functional

_VALUES_AT_ONCE = 2**18
"""Windows are transformed a few at a time, so that their spectra stay in the processor's cache."""


class SameConv(nn.Conv2d):
    """`nn.Conv2d` with `padding="same"`. The kernel is (channels, samples)."""

    def __init__(self, inputs: int, filters: int, kernel: tuple[int, int], bias: bool = True) -> None:
        super().__init__(inputs, filters, kernel, bias=bias)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        height, width = self.kernel_size
        if not x.is_cpu or torch.is_autocast_enabled("cpu") or (height > 1 and self.in_channels > 1):
            return super().forward(functional.pad(x, (*_margins(width), *_margins(height))))
        if height > 1:  # Each row of the kernel sees a shifted copy of the one input.
            x = functional.pad(x[:, 0], (0, 0, *_margins(height))).unfold(1, x.shape[2], 1).transpose(2, 3)
        weight = self.weight.flatten(1, 2)
        bias = weight.new_zeros(len(weight)) if self.bias is None else self.bias
        if width > 1:
            return _FourierConv.apply(x, weight, bias)
        mixed = torch.baddbmm(bias[:, None], weight[:, :, 0].expand(len(x), -1, -1), x.flatten(2))
        return mixed.unflatten(2, x.shape[2:])


def _margins(kernel: int) -> tuple[int, int]:
    return (kernel - 1) // 2, kernel // 2


class _FourierConv(torch.autograd.Function):
    """Convolution along time by FFT: one small matrix product per frequency, whatever the kernel's width."""

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor) -> torch.Tensor:
        samples, width = x.shape[-1], weight.shape[-1]
        size = 2 * next_fast_len(-(-max(samples + width // 2, width) // 2), real=True)
        centred = functional.pad(weight, (0, size - width)).roll(-_margins(width)[0], dims=2)
        response = torch.fft.rfft(centred).permute(2, 0, 1).contiguous()
        mixing = response.conj_physical()
        out = x.new_empty(len(x), len(weight), *x.shape[2:])
        spectra = []
        for part in _parts(out):
            spectra.append(_to_spectra(x[part], size))
            torch.add(_to_samples(mixing @ spectra[-1], out[part].shape), bias[:, None, None], out=out[part])
        ctx.save_for_backward(response, *spectra)
        ctx.sizes = x.shape, width, size
        return out

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, torch.Tensor, torch.Tensor]:
        (grad,), (response, *spectra), (shape, width, size) = grads, ctx.saved_tensors, ctx.sizes
        grad_x = grad.new_empty(shape) if ctx.needs_input_grad[0] else None
        cross = torch.zeros_like(response)
        grad_bias = grad.new_zeros(grad.shape[1])
        for part, inputs in zip(_parts(grad), spectra, strict=True):
            outputs = _to_spectra(grad[part], size)
            grad_bias += outputs[0].real.sum(dim=1)
            cross.baddbmm_(outputs, inputs.mH)
            if grad_x is not None:
                grad_x[part] = _to_samples(response.mT @ outputs, grad_x[part].shape)
        lags = torch.fft.irfft(cross.conj().permute(1, 2, 0), size)
        return grad_x, lags.roll(_margins(width)[0], dims=2)[..., :width], grad_bias


def _parts(maps: torch.Tensor) -> Iterator[slice]:
    step = max(1, _VALUES_AT_ONCE // maps[0].numel())
    return (slice(first, first + step) for first in range(0, len(maps), step))


def _to_spectra(x: torch.Tensor, size: int) -> torch.Tensor:
    """Transform (window, filter, channel, sample) to (frequency, filter, window x channel)."""
    spectra = torch.fft.rfft(x.transpose(0, 1), size)
    return spectra.flatten(0, 2).T.contiguous().view(-1, x.shape[1], len(x) * x.shape[2])


def _to_samples(spectra: torch.Tensor, shape: torch.Size) -> torch.Tensor:
    windows, filters, channels, samples = shape
    x = torch.fft.irfft(spectra.flatten(1).T.contiguous())
    return x.view(filters, windows, channels, -1).transpose(0, 1)[..., :samples]


def _bottleneck(filters: int, reduction: int) -> nn.Module:
    hidden = max(1, filters // reduction)
    return nn.Sequential(nn.Linear(filters, hidden, bias=False), nn.ReLU(), nn.Linear(hidden, filters, bias=False))


class SqueezeExcitation(nn.Module):
    """Squeeze-and-excitation (SE): rescales each filter by a function of all the filters' means."""

    def __init__(self, filters: int, reduction: int = 1) -> None:
        super().__init__()
        self.excite = _bottleneck(filters, reduction)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x * self.excite(x.mean(dim=2)).sigmoid()[:, :, None]


class BlockAttention(nn.Module):
    """Convolutional block attention (CBAM): rescales the filters, then the time points, by means and maxima."""

    def __init__(self, filters: int) -> None:
        super().__init__()
        self.filters = _bottleneck(filters, reduction=1)
        self.times = nn.Conv1d(2, 1, 7, padding=3, bias=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = x * (self.filters(x.mean(dim=2)) + self.filters(x.amax(dim=2))).sigmoid()[:, :, None]
        return x * self.times(torch.stack([x.mean(dim=1), x.amax(dim=1)], dim=1)).sigmoid()


class EfficientChannelAttention(nn.Module):
    """Efficient channel attention (ECA): rescales each filter by its own mean and its two neighbours'."""

    def __init__(self) -> None:
        super().__init__()
        self.neighbours = nn.Conv1d(1, 1, 3, padding=1, bias=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x * self.neighbours(x.mean(dim=2)[:, None]).sigmoid().mT
