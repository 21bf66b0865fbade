"""The selection stage: the steps of joint selection, spread over the workers before the searches start."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from gadray.errors import GadrayError, RunError
from gadray.job.schema import Select
from gadray.models.protocol import Rows
from gadray.pipeline.progress import Progress
from gadray.pipeline.search.tasks import SearchTask
from gadray.process_settings import limited_threads
from gadray.store.study import Study
from gadray.validation.model_spec import ResolvedEntry, model_entries, resolve_entry
from gadray.validation.outer_fold import OuterFit
from gadray.validation.selection import JointSelection, best_size, subset_sizes
from gadray.validation.splits import inner_splits


@dataclass(frozen=True)
class _Step:
    search: SearchTask
    part: int
    """The inner fold. The refit comes after the last."""
    kind: str
    number: int
    """The repeat of a rank step, or the size of a size step."""

    @property
    def name(self) -> str:
        return f"{self.search.selection_key}-{self.part}-{self.kind}-{self.number}"


def select_jointly(study: Study, searches: list[SearchTask], progress: Progress) -> None:
    job, scratch = study.job, study.scratch
    entries = [resolve_entry(job, entry) for entry in model_entries(job)]
    phases: dict[str, list[_Step]] = {"rank": [], "size": []}
    for search in {search.selection_key: search for search in searches}.values():
        if select := _joint(entries[search.entry]):
            for part in range(job.search.inner_folds + 1):
                phases["rank"] += [_Step(search, part, "rank", repeat) for repeat in range(select.repeats)]
                sizes = _sizes(study, entries[search.entry], select)
                phases["size"] += [_Step(search, part, "size", size) for size in sizes]
    if not phases["rank"]:
        return
    from gadray.pipeline.ray_data import ATTEMPTS, run_tasks

    finished = {name for name in scratch.names("selection") if scratch.read(f"selection/{name}")}
    todo = [[step for step in steps if step.name not in finished] for steps in phases.values()]
    total = sum(map(len, phases.values()))
    stage = progress.stage("select", "steps", total, total - sum(map(len, todo)))
    for steps in todo:
        cpu = max((entries[step.search.entry].entry.resources.cpu for step in steps), default=1)
        if len(run_tasks(partial(_run_step, study), steps, stage.advance, cpu)) < len(steps):
            raise RunError(
                f"Joint selection crashed its worker {ATTEMPTS} times. Give the workers more memory, "
                "and submit the job again to resume."
            )


def selected_columns(study: Study, search: SearchTask) -> tuple[list[Rows] | None, dict[int, float]]:
    """Return the selected columns for each inner fold and the refit, and the refit's score at each subset size."""
    resolved = study.resolve(search.entry)
    if (select := _joint(resolved)) is None:
        return None, {}
    columns, curve = [], {}
    for part in range(resolved.spec.inner_folds + 1):
        tried = {size: _load(study, _Step(search, part, "size", size)) for size in _sizes(study, resolved, select)}
        curve = {size: step["score"] for size, step in tried.items()}
        columns.append(tried[best_size(resolved.spec.objective, curve)]["columns"])
    return columns, curve


def _joint(resolved: ResolvedEntry) -> Select | None:
    select = resolved.spec.select
    return select if select and select.method == "joint" else None


def _sizes(study: Study, resolved: ResolvedEntry, select: Select) -> list[int]:
    return subset_sizes(select, len(resolved.inputs.columns(study.info.channels)))


def _load(study: Study, step: _Step) -> dict[str, Any]:
    values = study.scratch.load(f"selection/{step.name}")
    if values is None:
        raise RunError(f"{study.files.url}: a step of joint selection is missing. Submit the job again.")
    return values


def _run_step(study: Study, step: _Step) -> str:
    resolved = study.resolve(step.search.entry)
    scratch, select = study.scratch, _joint(resolved)
    if select is None or scratch.read(f"selection/{step.name}"):
        return ""
    fold = OuterFit(study, step.search)
    train = fold.training_data()
    splits = inner_splits(train, resolved.spec.inner_folds, fold.context, fold.groups)
    # With fewer inner folds than asked for (few sites), the spare parts all stand for the refit.
    samples = train.take(splits[step.part][0]) if step.part < len(splits) else train
    joint = JointSelection(resolved.spec, samples, fold.context)
    try:
        with limited_threads(fold.context.threads):
            if step.kind == "rank":
                values: dict[str, Any] = {"ranking": joint.rank(step.number)}
            else:
                ranks = [_load(study, _Step(step.search, step.part, "rank", n)) for n in range(select.repeats)]
                columns, score = joint.try_size([rank["ranking"] for rank in ranks], step.number)
                values = {"columns": columns, "score": score}
    except GadrayError:
        raise
    except Exception as error:
        raise RunError(f"The model {resolved.entry.label} cannot select its features: {error}") from error
    scratch.publish(f"selection/{step.name}", values)
    return ""
