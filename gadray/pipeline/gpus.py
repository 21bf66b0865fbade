"""Whether a worker can use the GPU that it was given, and what to install if it cannot."""

import json
import os
import re
import socket
import subprocess
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from importlib import metadata

from gadray.models.protocol import DeviceError, Model

_QUERY = "index,uuid,name,driver_version,compute_mode,compute_cap"
# After these, every further CUDA call of the process fails too.
_LASTING_ERROR = re.compile(r"CUDA (driver )?error|cudaError|CUDA_ERROR|CU(BLAS|DNN)_STATUS_EXECUTION_FAILED")
_OLDEST_DRIVER = {"12.6": 525, "13.0": 580}
"""For each CUDA version that PyTorch is built for, the oldest NVIDIA driver that runs it."""


@dataclass(frozen=True)
class Card:
    """An NVIDIA GPU, as nvidia-smi describes it."""

    name: str
    driver: int
    exclusive: bool
    """Whether it is in exclusive-process mode, in which it takes one process at a time."""
    capability: float | None


@cache
def own_card() -> Card | None:
    """Return the first GPU that this process may use, or None if nvidia-smi does not tell."""
    # Drivers before 510 do not know the last field.
    listing = _nvidia_smi(_QUERY) or _nvidia_smi(_QUERY.rpartition(",")[0])
    rows = [[field.strip() for field in line.split(",")] for line in listing.splitlines()]
    rows = [row for row in rows if len(row) >= 5 and re.match(r"\d+", row[3])]
    if not rows:
        return None
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").partition(",")[0]
    _, _, name, driver, mode, *rest = next((row for row in rows if visible in row[:2]), rows[0])
    capability = float(rest[0]) if rest and re.fullmatch(r"\d+\.\d+", rest[0]) else None
    return Card(name, int(driver.partition(".")[0]), mode.lower().startswith("exclusive"), capability)


def count_cards() -> int:
    """Return how many NVIDIA GPUs this machine has."""
    return len(_nvidia_smi("index").split())


def libraries_of(estimator_class: type[Model]) -> list[str]:
    """Return the libraries through which a model uses its GPU. A plug-in may name none that is known."""
    return [name for name in _PROBES if name in (estimator_class.libraries or ())]


def device(estimator_class: type[Model], share: float) -> str:
    """Return "cuda" or "cpu" for a fit with this share of a GPU. Call it in the worker, which sees only its own.

    Raise DeviceError if the model's library cannot use that GPU. A plug-in that names no library may reach it in
    some other way, so it is only told "cpu" where PyTorch cannot start CUDA.
    """
    if not share:
        return "cpu"
    libraries = libraries_of(estimator_class)
    problems = find_problems(libraries or ["torch"])
    if problems and libraries:
        raise DeviceError(" ".join(problems.values()))
    return "cpu" if problems else "cuda"


def find_problems(libraries: Collection[str]) -> dict[str, str]:
    """Return why each of these libraries cannot use this process's GPU. Those that can are left out."""
    return {library: problem for library in libraries if (problem := cuda_problem(library))}


@cache
def cuda_problem(library: str) -> str | None:
    """Return the cause and the fix if a library cannot compute on this process's GPU, and otherwise None."""
    title, probe = _PROBES[library]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            probe()
            return None
        except Exception as error:  # Each library has error classes of its own.
            cause = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
    # PyTorch and XGBoost give the real cause, such as an old driver, only as a warning.
    details = [" ".join(str(warning.message).split()) for warning in caught]
    cause += next((f" ({text[:300]})" for text in details if re.search("CUDA|GPU", text)), "")
    card = own_card()
    where = socket.gethostname() + (f" ({card.name}, driver {card.driver})" if card else "")
    return f"{title} cannot use the GPU of {where}: {cause}. {install_advice(library, card)}"


def install_advice(library: str, card: Card | None) -> str:
    """Return what to install so that a library runs on this card."""
    version = metadata.version(library).partition("+")[0]
    needs_cuda_13 = card is not None and (card.capability or 0) >= 10
    needed = _OLDEST_DRIVER["13.0" if needs_cuda_13 else "12.6"]
    if card and card.driver < needed:
        return f"Have NVIDIA's driver updated to {needed} or later."
    command = f"pip install --force-reinstall {library}=={version}"
    if library == "torch":
        # The builds for CUDA 13, which PyPI has, leave out the cards before Turing (7.5), such as V100 and P100.
        runs_cuda_13 = card is not None and card.driver >= _OLDEST_DRIVER["13.0"] and (card.capability or 0) >= 7.5
        command += f" --index-url https://download.pytorch.org/whl/{'cu130' if runs_cuda_13 else 'cu126'}"
    else:
        command += " --no-deps"
    if card:
        return f"Install a build that fits the card, on every node: `{command}`."
    return (
        "nvidia-smi finds no NVIDIA GPU there, so check its driver first. A container needs NVIDIA_VISIBLE_DEVICES=all "
        "under Docker, --nv under Apptainer, and on GKE /usr/local/nvidia on its paths. "
        f"Only if it fails with the card in sight, try another build: `{command}`."
    )


def is_lasting_error(error: BaseException) -> bool:
    """Return whether an error leaves this process unable to use its GPU again."""
    return isinstance(error, DeviceError) or _LASTING_ERROR.search(str(error)) is not None


def _nvidia_smi(fields: str) -> str:
    command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout
    except OSError, subprocess.SubprocessError:
        return ""


def _try_torch() -> None:
    import torch

    if not (torch.version.cuda or torch.version.hip or torch.cuda.is_available()):
        raise DeviceError(f"version {torch.__version__} was built without CUDA")
    # `is_available` is also true for a card that the build has no code for. Only computing shows that.
    ones = torch.ones(8, 8, device="cuda")
    (ones @ ones).sum().item()


def _try_xgboost() -> None:
    import numpy as np
    import xgboost

    if not xgboost.build_info().get("USE_CUDA"):
        raise DeviceError("it was built without CUDA")
    booster = xgboost.train({"device": "cuda"}, xgboost.DMatrix(np.eye(4), np.arange(4)), 1)
    if not json.loads(booster.save_config())["learner"]["generic_param"]["device"].startswith("cuda"):
        raise DeviceError("it fell back to the CPU")


def _try_catboost() -> None:
    from catboost.utils import get_gpu_device_count

    if not get_gpu_device_count():
        raise DeviceError("it finds no CUDA device")


_PROBES: dict[str, tuple[str, Callable[[], None]]] = {
    "torch": ("PyTorch", _try_torch),
    "xgboost": ("XGBoost", _try_xgboost),
    "catboost": ("CatBoost", _try_catboost),
}
