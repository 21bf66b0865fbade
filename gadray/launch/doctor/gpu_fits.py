"""The doctor's checks on one GPU: a small fit of every model that can use it, compared with the CPU's."""

import time
from dataclasses import replace

import numpy as np
import ray

from gadray.launch.doctor.findings import Finding
from gadray.models.protocol import Context, Model, Samples
from gadray.models.registry import MODELS
from gadray.pipeline import gpus

_SUBJECTS, _WINDOWS, _ROUNDS = 32, 4, 10
_NET_SETTINGS = {"batch_size": 16, "learning_rate": 0.01, "warmup_epochs": 0, "filters": 4}
"""With these, every net learns the planted effect within a few dozen steps."""
_PROBABILITY_TOLERANCE = 0.05
"""Between the two devices' predictions from the same weights. A GPU may round its products to 10 bits."""
_AUC_TOLERANCE = 0.2
"""Between the two devices' own fits, which start from the same weights but draw different dropout masks."""
_FIX = "Test the card with the site's diagnostics, or use another. GADRAY_GPUS=0 runs a job without GPUs."


class GpuTester:
    """An actor that holds one GPU."""

    def examine(self, node: str) -> list[Finding]:
        where, findings = f"{node} GPU {','.join(map(str, ray.get_gpu_ids()))}", []
        if card := gpus.own_card():
            text = f"{card.name}, driver {card.driver}"
            findings.append(Finding("ok", where, "GPU", text))
            if card.exclusive:
                text = (
                    "It is in exclusive-process mode, so small nets cannot share it and take longer. "
                    "Some sites allow sharing with the sbatch option --gpu_cmode=shared."
                )
                findings.append(Finding("warning", where, "GPU", text))
        libraries = {name: gpus.libraries_of(MODELS.load(name)) for name in gpu_models()}
        problems = gpus.find_problems({library for named in libraries.values() for library in named})
        findings += [Finding("failed", where, "GPU", problem) for problem in sorted(problems.values())]
        usable = [name for name, named in libraries.items() if problems.keys().isdisjoint(named)]
        return findings + [compare_with_cpu(where, name, MODELS.load(name), "cuda") for name in usable]


def gpu_models() -> list[str]:
    return [name for name in MODELS.built_in if MODELS.load(name).gpu != "never"]


def compare_with_cpu(where: str, name: str, estimator_class: type[Model], device: str, seed: int = 0) -> Finding:
    """Fit a model on `device` and on the CPU. Both must learn a planted effect, and agree given the same weights."""
    from sklearn.metrics import roc_auc_score

    train, test = (_simulated(estimator_class.input, part) for part in (0, 1))
    settings = {key: value for key, value in _NET_SETTINGS.items() if key in estimator_class.defaults}
    params = {**estimator_class.smallest, **(settings if "batch_size" in settings else {})}
    on_cpu = Context(classes=2, seed=seed, rounds=_ROUNDS)
    try:
        _, expected, cpu_s = _fit(estimator_class, params, on_cpu, train, test)
        model, predicted, device_s = _fit(estimator_class, params, replace(on_cpu, device=device), train, test)
        reloaded = estimator_class.load(params, on_cpu, model.save()).predict(test.unlabelled())[:, 1]
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        return Finding("failed", where, name, f"Its fit failed with {type(error).__name__}: {cause}. {_FIX}")
    if not (difference := np.abs(predicted - reloaded).max()) <= _PROBABILITY_TOLERANCE:
        text = f"With the same weights, its probabilities differ from the CPU's by up to {difference:.2f}. {_FIX}"
        return Finding("failed", where, name, text)
    auc, cpu_auc = (roc_auc_score(test.labels, values) for values in (predicted, expected))
    text = f"AUC {auc:.2f} in {device_s:.2f} s; one CPU has {cpu_auc:.2f} in {cpu_s:.2f} s"
    if auc < cpu_auc - _AUC_TOLERANCE:
        return Finding("failed", where, name, f"It learns worse than on the CPU: {text}. {_FIX}")
    return Finding("ok", where, name, text)


def _fit(
    estimator_class: type[Model], params: dict[str, object], context: Context, train: Samples, test: Samples
) -> tuple[Model, np.ndarray, float]:
    """Return the fitted model, its probabilities of the second class, and the seconds of the fit."""
    estimator_class(params, replace(context, rounds=1, cache={})).fit(train)  # Loads the kernels, which is not timed.
    model, started = estimator_class(params, replace(context, cache={})), time.perf_counter()
    model.fit(train)
    seconds = time.perf_counter() - started
    return model, model.predict(test.unlabelled())[:, 1], seconds


def _simulated(kind: str, seed: int) -> Samples:
    """Return noise in which the second class has raised features, or a strong 10 Hz rhythm."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(_SUBJECTS), _WINDOWS)
    y = subject % 2
    if kind == "signal":
        phase = rng.uniform(0, 2 * np.pi, (len(y), 1, 1))
        rhythm = np.sin(2 * np.pi * 10 * np.arange(128) / Context().rate_hz + phase)
        x = 10 * rng.normal(size=(len(y), 4, 128)) + 40 * y[:, None, None] * rhythm
    else:
        x = rng.normal(size=(len(y), 32)) + 3 * y[:, None]
    return Samples(x.astype(np.float32), subject, subject, y)
