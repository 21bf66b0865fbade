"""Loads the fits of a model file, in another process if native code parses them.

The boosters and libsvm trust their input, and a damaged file can crash them as they load or predict. That process
gets its requests as pickles and answers in JSON, so nothing that it reads can make the caller run code.
"""

import atexit
import json
import os
import pickle
import subprocess
import sys
import threading
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gadray.errors import GadrayError, InputError, RunError
from gadray.export.model_file import Manifest, Member, export_seed
from gadray.models.protocol import Samples
from gadray.validation.decision import needs_correction
from gadray.validation.fitted import Fitted
from gadray.validation.model_spec import ResolvedEntry, make_context, resolve_entry

_NATIVE_PARSERS = {"lightgbm", "xgboost", "catboost"}
_FITS_KEPT = 4
_PATIENCE_S = 600
"""A damaged tree can lead in a circle."""


@dataclass(frozen=True, eq=False)
class SavedFit:
    """One member of a model file. Loading or using a damaged one raises errors of any kind."""

    manifest: Manifest
    member: Member
    files: Mapping[str, bytes]
    key: uuid.UUID = field(default_factory=uuid.uuid4)

    def resolve(self) -> ResolvedEntry:
        job = self.manifest.job
        return resolve_entry(job, next(entry for entry in job.models if entry.label == self.member.model))

    def load_here(self) -> Fitted:
        job, member, resolved = self.manifest.job, self.member, self.resolve()
        context = make_context(job, resolved.entry, len(self.manifest.classes), export_seed(job))
        columns = None if member.columns is None else np.array(member.columns, dtype=np.intp)
        fitted = Fitted.load(resolved.spec, member.params, context, self.files, columns)
        # Formats 1 and 2 have no checksums, and these losses would change predictions without an error.
        if needs_correction(resolved.spec.estimator_class, context) != (fitted.class_factors is not None):
            raise ValueError("its decision rule is missing, or is not the job's")
        if not job.evaluation.adjusted_columns and any(name.endswith("-adjustment") for name in self.files):
            raise ValueError("it holds an adjustment, and its manifest names none")
        return fitted

    def load(self) -> Fitted | FittedApart:
        libraries = self.resolve().spec.estimator_class.libraries
        is_native = libraries is None or _NATIVE_PARSERS.intersection(libraries)
        return FittedApart(self) if is_native or any(n.endswith(".skops") for n in self.files) else self.load_here()


class FittedApart:
    """Stands for a `Fitted` in the other process."""

    def __init__(self, saved: SavedFit) -> None:
        self._saved = saved
        _ask(saved, "")

    def predict(self, samples: Samples) -> NDArray[np.float64]:
        return np.array(_ask(self._saved, "predict", samples), dtype=np.float64)

    def contributions(self, *arguments: Any) -> NDArray[np.float64] | None:
        values = _ask(self._saved, "contributions", *arguments)
        return None if values is None else np.array(values, dtype=np.float64)

    def cautions(self, covariates: Mapping[str, NDArray[Any]]) -> list[str]:
        return list(_ask(self._saved, "cautions", covariates))


_one_at_a_time = threading.Lock()


def _ask(saved: SavedFit, method: str, *arguments: Any) -> Any:
    with _one_at_a_time:
        process, line = _process(os.getpid(), tuple(sys.path)), b""
        assert process.stdin and process.stdout
        deadline = threading.Timer(_PATIENCE_S, process.kill)
        deadline.start()
        try:
            with suppress(OSError):
                pickle.dump((saved, method, arguments), process.stdin)
                process.stdin.flush()
                line = process.stdout.readline()
        finally:
            deadline.cancel()
            if not line:  # Also after Ctrl-C, or the next request would get this one's answer.
                _process.cache_clear()
                _end(process)
    if not line:
        raise ValueError(f"the library of {saved.member.model} crashed on it, with status {process.returncode}")
    answer = json.loads(line)
    if "error" in answer:
        raise (InputError if answer["is_input_error"] else ValueError)(answer["error"])
    return answer["value"]


@lru_cache
def _process(owner: int, search_path: tuple[str, ...]) -> subprocess.Popen[bytes]:
    """Return the process for this one and its plug-ins. It is kept, since it takes seconds to start."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", f"import {__name__} as loading; loading.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(folder or os.curdir for folder in search_path)},
    )
    assert process.stdout
    atexit.register(lambda: _end(process) if os.getpid() == owner else None)
    while (line := process.stdout.readline()) != b"ready\n":
        if not line:
            raise RunError(f"{sys.executable} cannot import gadray in a new process. Install gadray there again.")
    return process


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    with suppress(OSError), process:
        pass


def serve() -> None:
    """Answer requests until standard input ends."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # The libraries print.
    answers.write(b"\nready\n")
    loaded: dict[uuid.UUID, Fitted] = {}
    while True:
        answers.flush()
        try:
            saved, method, arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            loaded[saved.key] = loaded.pop(saved.key) if saved.key in loaded else saved.load_here()
            if len(loaded) > max(len(saved.manifest.members), _FITS_KEPT):
                del loaded[next(iter(loaded))]
            answer = {"value": getattr(loaded[saved.key], method)(*arguments) if method else None}
        except Exception as error:
            answer = {"error": str(error), "is_input_error": isinstance(error, GadrayError)}
        answers.write(json.dumps(answer, default=np.ndarray.tolist).encode() + b"\n")
