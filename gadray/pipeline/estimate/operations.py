"""The time of a net's training step. A large net is not run: its operations are counted."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

from gadray.models.nets.net import Net
from gadray.models.nets.runtime import torch_session
from gadray.models.protocol import Context
from gadray.pipeline.estimate.timing import busy_clock

_LONGEST_RUN_S = 0.2
"""A shorter step is run. Its small operations are far from the machine's best speed, so a count would be too low."""


class _Traffic(TorchDispatchMode):
    """Counts the values that operations write."""

    values = 0

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        result = operation(*arguments, **keywords or {})
        if not operation.is_view:
            self.values += sum(each.numel() for each in tree_leaves(result) if isinstance(each, torch.Tensor))
        return result


def seconds_per_step(net: Net, shape: tuple[int, ...]) -> float:
    """Return the seconds of one batch of windows of this shape, on one core and in float32."""
    with torch_session(Context(threads=1)):
        if (counted := counted_seconds(net, shape)) > _LONGEST_RUN_S:
            return counted
        network, x = _network_and_batch(net, shape)
        optimizer = torch.optim.AdamW(network.parameters(), fused=True)
        return _fastest(lambda: (network(x).sum().backward(), optimizer.step()), 2)


def counted_seconds(net: Net, shape: tuple[int, ...]) -> float:
    """Return what a step's operations take at this machine's speeds. The tensors have shapes, but no memory."""
    with torch.device("meta"):
        network, x = _network_and_batch(net, shape)
    with _Traffic() as traffic, FlopCounterMode(display=False) as products:
        network(x).sum().backward()
    s_per_flop, s_per_value = _speeds()
    return float(products.get_total_flops() * s_per_flop + traffic.values * s_per_value)


def _network_and_batch(net: Net, shape: tuple[int, ...]) -> tuple[torch.nn.Module, torch.Tensor]:
    return net.build(shape, net.context.classes or 1), torch.randn(net.params["batch_size"], *shape)


@cache
def _speeds() -> tuple[float, float]:
    """Return this machine's seconds for an operation within a matrix product, and for writing a value."""
    matrix, long = torch.ones(512, 512), torch.ones(2, 2**22)
    return _fastest(lambda: matrix @ matrix, 5) / (2 * 512**3), _fastest(lambda: long[0] * long[1], 5) / 2**22


def _fastest(work: Callable[[], Any], tries: int) -> float:
    times = []
    for _ in range(tries):
        started = busy_clock()
        work()
        times.append(busy_clock() - started)
    return min(times)
