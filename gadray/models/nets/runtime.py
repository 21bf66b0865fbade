"""Torch's process-wide state: threads, random numbers, precision and memory."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch

from gadray.models.protocol import Context

_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed", "bad_alloc")


@contextmanager
def torch_session(context: Context) -> Iterator[None]:
    """Set torch's threads for a fit, then restore them and the random state, since workers are reused.

    A failed allocation is raised as MemoryError.
    """
    device = torch.device(context.device)
    threads = torch.get_num_threads()
    torch.set_num_threads(context.threads)
    try:
        with torch.random.fork_rng([device] if device.type == "cuda" else [], device_type="cuda"):
            yield
    except RuntimeError as error:
        # Only CUDA's caching allocator has an error class. The others are known by their message.
        if not any(words in str(error).lower() for words in _OUT_OF_MEMORY):
            raise
        raise MemoryError(
            f"the net does not fit in the memory of {device}. Use a smaller batch_size or a smaller net"
            + (", or a larger share of the GPU in resources" if device.type == "cuda" else "")
        ) from None
    finally:
        torch.set_num_threads(threads)


def seed_torch(context: Context, step: int) -> None:
    """Seed torch from the step's number, so that a checkpoint needs no random state."""
    seed = int(np.random.SeedSequence([context.seed, step]).generate_state(1)[0])
    torch.default_generator.manual_seed(seed)
    if torch.device(context.device).type == "cuda":
        with torch.cuda.device(context.device):
            torch.cuda.manual_seed(seed)


def half_type(precision: str, device: torch.device) -> torch.dtype | None:
    """Return the 16-bit type for mixed-precision training, or None for float32. `precision` is the net's parameter."""
    if precision == "float32":
        return None
    if device.type != "cuda":
        return torch.bfloat16 if precision == "bfloat16" and cpu_has_bfloat16() else None
    if torch.cuda.is_bf16_supported(including_emulation=False):
        return torch.bfloat16
    return torch.float16 if precision == "auto" else None


def cpu_has_bfloat16() -> bool:
    """Return whether this processor multiplies in bfloat16. Elsewhere torch emulates it, 30 times slower."""
    has = torch.cpu.get_capabilities()
    return torch.backends.mkldnn.is_available() and any(has.get(name) for name in ("avx512_bf16", "amx_bf16", "bf16"))


def full_precision(x: torch.Tensor) -> AbstractContextManager[Any]:
    """Return a context that switches mixed precision off on the device of `x`."""
    device = x.device.type
    return torch.autocast(device, enabled=False) if torch.amp.is_autocast_available(device) else nullcontext()


def at_least_float32(x: torch.Tensor) -> torch.Tensor:
    """Return `x`, converted to float32 if its type is narrower."""
    return x.to(torch.promote_types(x.dtype, torch.float32))
