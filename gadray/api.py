"""Submitting a job: what `gadray submit` and `gadray.submit` both do."""

import os
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from gadray.errors import in_file
from gadray.job.loading import Location, load_job, source_name, variants
from gadray.pipeline import run
from gadray.pipeline.plan.run_plan import Plan, make_plan
from gadray.printing import printable_lines
from gadray.store.files import Files
from gadray.store.reader import Store
from gadray.store.root import is_store
from gadray.store.runs import is_registered

JobSource = Location | Mapping[str, Any]


@dataclass(frozen=True)
class Submission:
    plan: Plan
    finished: bool
    """False if the run was left queued or running on a cluster."""
    report: str | None = None


def submit(
    job: JobSource,
    *,
    data: Location | None = None,
    store: Location | None = None,
    overrides: Iterable[str] = (),
    quick: bool = False,
    cluster: Location | None = None,
    wait: bool = True,
) -> Store:
    """Run a job, as `gadray submit` does. Submitting it again resumes it.

    Parameters
    ----------
    job : path or dict
        The job file, or a dictionary with the same keys. Paths in a dictionary are relative to the working directory.
    data : path, optional
        The cohort's folder, instead of the job's own.
    store : path, optional
        The store, instead of the job's own.
    overrides : list of str
        Changes to job keys, as for ``--set``, such as ``"search.trials=10"``.
    quick : bool
        Run a smoke test: every model, on little data and at its smallest size.
    cluster : path or str, optional
        A SLURM cluster file, a Ray Jobs API URL or a Ray address. Default: this machine.
    wait : bool
        Wait until a run on a cluster has finished.

    Returns
    -------
    Store
        The store that holds the run.

    Examples
    --------
    >>> store = gadray.submit("diagnosis.yaml", data="my_cohort")
    >>> store.results().query("model == 'auto'")
    """
    plan = plan_job(job, data=data, store=store, overrides=overrides, quick=quick)
    return Store(submit_plan(plan, job, cluster, wait).plan.job.store)


def plan_job(
    path: JobSource, *, data: Location | None, store: Location | None, overrides: Iterable[str], quick: bool
) -> Plan:
    job = load_job(path, data=data, store=store, overrides=overrides, quick=quick)
    is_store(Files(job.store))  # Refuses a place that holds something else, before any work.
    with in_file(source_name(path)):
        return make_plan(job)


def check_plan(plan: Plan, path: JobSource) -> str:
    """Raise InputError if the job cannot work, and otherwise return a summary of what it will do."""
    from gadray.cohort.inspection import remembering_headers
    from gadray.pipeline.plan.checks import check_cohort, check_job
    from gadray.pipeline.plan.describe import describe, describe_variants

    if not plan.variants:
        with in_file(source_name(path)):
            check_job(plan.job)
        return describe(plan, *check_cohort(plan))
    checked = []
    with in_file(source_name(path)), remembering_headers():
        for variant, own in zip(variants(plan.job), plan.variants, strict=True):
            with in_file(variant.name):
                check_job(own.job)
                checked.append(check_cohort(own))
    return describe_variants(plan, checked)


def submit_plan(plan: Plan, path: JobSource, cluster: Location | None, wait: bool) -> Submission:
    from gadray.report.closing import left_out, save_report

    finished = is_registered(Files(plan.job.store), plan.run_id) and run.is_finished(plan)
    _say(f"The run {plan.run_id} is finished: nothing to compute." if finished else check_plan(plan, path))
    if finished:
        run.register(plan)
    else:
        from gadray.launch.submit import submit as launch

        if not launch(plan, None if cluster is None else os.fspath(cluster), wait):
            return Submission(plan, finished=False)
    store = Store(plan.job.store)
    _say(left_out(store, plan.run_id))
    return Submission(plan, finished=True, report=save_report(store, plan.run_id, refresh=not finished))


def _say(message: str) -> None:
    print(printable_lines(message), file=sys.stderr, flush=True)
