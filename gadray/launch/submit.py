"""Choosing a back end for a planned job, and submitting the job to it."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gadray.errors import InputError, StoreError
from gadray.job.loading import freeze
from gadray.launch import jobs_api
from gadray.launch.connection import is_connected
from gadray.launch.driver import drive_here, driver_arguments
from gadray.launch.following import wait_for
from gadray.launch.lease import Lease, command, place, take
from gadray.launch.slurm import commands as slurm
from gadray.launch.slurm.allocation import allocation_id
from gadray.launch.slurm.batch_script import batch_script, output_file
from gadray.launch.slurm.cluster_file import SlurmCluster, load_cluster
from gadray.pipeline.plan.run_plan import Plan
from gadray.pipeline.run import register
from gadray.store import runs
from gadray.store.control import BATCH_SCRIPT, FROZEN_JOB, Control
from gadray.store.files import Files


def submit(plan: Plan, cluster: str | None, wait: bool) -> bool:
    """Record the run, and run or queue it. Return True if it has finished, and False if it was left queued or running.

    A submission that is refused leaves the store's runs as they were.
    """
    backend, target = choose_backend(cluster)
    settings = _slurm_cluster(target, plan) if backend == "slurm" else None
    control = Control(Files(plan.job.store), plan.run_id)
    with _registered(plan, control):
        if settings:
            with _handing_over(plan, control, backend) as lease:
                submission = lease.attempt.submission
                script = batch_script(settings, control, submission)
                control.write_text(submission, BATCH_SCRIPT, script)
                lease.change(output=output_file(control, submission))
                lease.write()
                lease.change(slurm=slurm.submit_script(script, target, settings.shell_defaults()))
        elif backend == "jobs":
            with _handing_over(plan, control, backend) as lease:
                lease.change(jobs_url=target)
                lease.write()
                submission = lease.attempt.submission
                job = jobs_api.job_id(control.run, submission)
                jobs_api.submit_job(target, job, driver_arguments(control, submission))
        else:
            drive_here(plan, backend, target or None)
            return True
    print(f"Submitted the run {plan.run_id} {place(control, lease.attempt)}.", file=sys.stderr)
    if wait:
        wait_for(control)
    else:
        print(f"Follow it with: {command('status', control)}", file=sys.stderr)
    return wait


def preview(plan: Plan, cluster: str | None) -> str | None:
    """Return the batch script that `submit` would hand to SLURM, or None for the other back ends."""
    backend, target = choose_backend(cluster)
    if backend != "slurm":
        return None
    return batch_script(_slurm_cluster(target, plan), Control(Files(plan.job.store), plan.run_id), "SUBMISSION")


def choose_backend(cluster: str | None) -> tuple[str, str]:
    """Return the back end's name, and its cluster file or address if it has one."""
    if not cluster:
        if is_connected():
            return "attached", ""
        if allocation_id():
            return "allocation", ""
        cluster = os.environ.get("GADRAY_CLUSTER") or "local"
    if cluster == "local":
        return "attached" if is_connected() else "local", ""
    if re.match(r"https?://[^/@?#\s]+(/[^?#\s]*)?$", cluster):
        return "jobs", cluster.rstrip("/")
    if "://" in cluster:
        # Not echoed: it may hold a password.
        raise InputError(
            "--cluster: write a Jobs API's URL as http://HOST:PORT, with the token in RAY_AUTH_TOKEN, "
            "or a running Ray's address as HOST:PORT."
        )
    if re.fullmatch(r"([\w.-]+|\[[0-9a-fA-F:]+\]):\d+", cluster):
        return "attached", cluster
    return "slurm", os.path.expanduser(cluster)  # noqa: PTH111  (Path would raise on an unknown user)


def _slurm_cluster(path: str, plan: Plan) -> SlurmCluster:
    """Load the cluster file, and refuse fits that are too large for its nodes before the job waits in the queue."""
    cluster = load_cluster(path)
    # Options such as --exclusive and --gres can make the nodes larger than the keys say.
    extra = " ".join(cluster.sbatch)
    for entry in (entry for each in plan.variants or [plan] for entry in each.job.models):
        if entry.resources.cpu > cluster.cpus_per_node and not re.search("exclusive|cpus", extra):
            key, asked = "cpus_per_node", f"{entry.resources.cpu} CPUs"
        elif entry.resources.gpu and not cluster.gpus_per_node and "gpu" not in extra:
            key, asked = "gpus_per_node", "a GPU"
        else:
            continue
        raise InputError(
            f"{path}: {key} is {getattr(cluster, key)}, and each fit of {entry.label} asks for {asked}. "
            "Raise it, or lower the model's resources."
        )
    return cluster


@contextmanager
def _registered(plan: Plan, control: Control) -> Iterator[None]:
    """Record the run, and take that back if the block refuses it before any work."""
    files, run = control.files, control.run
    submitted = runs.last_submitted(files, run)
    attempts = control.latest_number() if submitted else 0
    new_variants = [each.run_id for each in plan.variants if not runs.is_registered(files, each.run_id)]
    register(plan)
    try:
        yield
    except InputError:
        attempt = control.latest() if control.latest_number() > attempts else None
        has_begun = attempt is not None and (attempt.state != "failed" or attempt.stage)
        with suppress(StoreError):  # The refusal is the error to show.
            if submitted and not has_begun:
                runs.set_submitted(files, run, submitted)
                if attempt:
                    control.remove(attempt)
            elif not has_begun and runs.latest_snapshot(files, run) is None:
                for unstarted in (run, *new_variants):
                    runs.unregister(files, unstarted)
                    for path in runs.paths_of_run(unstarted):
                        files.delete(path)
        raise


@contextmanager
def _handing_over(plan: Plan, control: Control, backend: str) -> Iterator[Lease]:
    """Hold the lease while the block gives the job to a scheduler, so that the run is never free in between."""
    lease = take(control, backend, "queued")
    try:
        control.write_text(lease.attempt.submission, FROZEN_JOB, freeze(plan.job))
        yield lease
    except BaseException as error:
        lease.end(error)
        raise
    lease.change(process=None)
    lease.write()
