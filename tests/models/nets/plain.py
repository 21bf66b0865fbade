"""MSTCNN and Conv_gMLP written straight from their descriptions, for tests and benchmarks to compare with."""

import torch
from torch import nn
from torch.nn import functional


def copy_weights(source, target):
    """Both nets declare their layers in the same order."""
    for ours, theirs in zip(source.state_dict().values(), target.state_dict().values(), strict=True):
        theirs.copy_(ours.view(theirs.shape))


class PlainMSTCNN(nn.Module):
    """With squeeze-excitation and without dropout."""

    def __init__(self, channels, samples, outputs, branch="spatial_temporal", filters=10):
        super().__init__()
        maps = 2 * filters

        def stage(inputs, outputs, kernel):
            return [nn.Conv2d(inputs, outputs, kernel, padding="same"), nn.BatchNorm2d(outputs), nn.ReLU()]

        def layers(height, width):
            return {
                "spatial_temporal": stage(1, filters, (height, 1)) + stage(filters, maps, (1, width)),
                "temporal_spatial": stage(1, filters, (1, width)) + stage(filters, maps, (height, 1)),
                "joint": stage(1, maps, (height, width)),
                "temporal": stage(1, maps, (1, width)),
                "temporal_plain": stage(1, maps, (1, width))[:1],
            }[branch]

        scales = zip([8, 6, 4, 2], [64, 40, 26, 16], strict=True)
        self.branches = nn.ModuleList(nn.Sequential(*layers(*scale)) for scale in scales)
        self.spatial = nn.Sequential(nn.Conv2d(4 * maps, maps, (channels, 1)), nn.BatchNorm2d(maps))
        self.excite = nn.Sequential(
            nn.Linear(maps, maps, bias=False), nn.ReLU(), nn.Linear(maps, maps, bias=False), nn.Sigmoid()
        )
        self.head = nn.Linear(maps * ((samples - 75) // 15 + 1), outputs)

    def forward(self, x):
        x = self.spatial(torch.cat([branch(x[:, None]) for branch in self.branches], dim=1))
        x = functional.avg_pool2d(x.square(), (1, 75), (1, 15)).clamp(min=1e-6).log()
        return self.head((x * self.excite(x.mean(dim=(2, 3)))[:, :, None, None]).flatten(1))


class _ChannelLayerNorm(nn.LayerNorm):
    def forward(self, x):
        return super().forward(x.mT).mT


class _PlainBlock(nn.Module):
    def __init__(self, features, d_channel, d_ffn, norm, order):
        super().__init__()
        make_norm = {"batch": nn.BatchNorm1d, "layer": _ChannelLayerNorm, "none": nn.Identity}[norm]
        self.order = order
        self.norm = make_norm(d_channel)
        self.widen = nn.Conv1d(d_channel, 2 * d_ffn, 1) if order == "CS" else nn.Conv1d(d_channel // 2, d_ffn, 1)
        self.gate_norm = make_norm(d_ffn if order == "CS" else d_channel // 2)
        self.across = nn.Linear(features, features)
        self.narrow = nn.Conv1d(d_ffn, d_channel, 1)

    def gate(self, x):
        first, second = x.chunk(2, dim=1)
        return first * self.across(self.gate_norm(second))

    def forward(self, x):
        if self.order == "CS":
            return x + self.narrow(self.gate(functional.gelu(self.widen(self.norm(x)))))
        return x + self.narrow(functional.gelu(self.widen(self.gate(self.norm(x)))))


class PlainConvGMLP(nn.Module):
    def __init__(self, features, outputs, d_channel, num_layers, d_ffn, norm="batch", order="CS"):
        super().__init__()
        self.lift = nn.Conv1d(1, d_channel, 1)
        self.blocks = nn.Sequential(*(_PlainBlock(features, d_channel, d_ffn, norm, order) for _ in range(num_layers)))
        self.head = nn.Linear(d_channel, outputs)

    def forward(self, x):
        return self.head(self.blocks(self.lift(x[:, None])).mean(dim=2))


def assert_same_step(ours, plain, x, tolerance=1e-4):
    """Outputs, running statistics and gradients agree to `tolerance` of the largest of each."""
    outputs = [network(x).float() for network in (ours, plain)]
    slope = torch.randn_like(outputs[0])
    found = []
    for network, output in zip((ours, plain), outputs, strict=True):
        gradients = torch.autograd.grad(output, list(network.parameters()), slope)
        found.append([[output.detach()], [torch.zeros(1), *network.buffers()], gradients])
    for mine, theirs in zip(*found, strict=True):
        mine, theirs = (torch.cat([part.flatten() for part in parts]) for parts in (mine, theirs))
        torch.testing.assert_close(mine, theirs, rtol=0, atol=tolerance * theirs.abs().max().item())
