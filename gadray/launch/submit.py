"""Runs a planned job where the user asked for it."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from gadray.errors import InputError
from gadray.job.loading import freeze
from gadray.launch import jobs_api, slurm
from gadray.launch.allocation import allocation_id
from gadray.launch.batch_script import batch_script, output_file
from gadray.launch.cluster_file import SlurmCluster, load_cluster
from gadray.launch.connection import is_connected
from gadray.launch.driver import drive_here
from gadray.launch.following import wait_for
from gadray.launch.lease import Lease, take
from gadray.launch.wording import command, place
from gadray.pipeline.plan.run_plan import Plan
from gadray.store.control import BATCH_SCRIPT, FROZEN_JOB, Control
from gadray.store.files import Files


def submit(plan: Plan, cluster: str | None, wait: bool) -> bool:
    """True if the run has finished, and False if it was left queued or running."""
    backend, target = choose_backend(cluster)
    control = Control(Files(plan.job.store), plan.run_id)
    if backend == "slurm":
        settings = _slurm_cluster(target, plan)
        with _handing_over(plan, control, backend) as lease:
            submission = lease.attempt.submission
            script = batch_script(settings, control, submission)
            control.write_text(submission, BATCH_SCRIPT, script)
            lease.change(output=output_file(control, submission))
            lease.write()
            lease.change(slurm=slurm.submit_script(script, target))
    elif backend == "jobs":
        with _handing_over(plan, control, backend) as lease:
            lease.change(jobs_url=target)
            lease.write()
            jobs_api.submit_job(target, control, lease.attempt.submission)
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
    """The batch script that `submit` would hand to SLURM. Other back ends have none."""
    backend, target = choose_backend(cluster)
    if backend != "slurm":
        return None
    return batch_script(_slurm_cluster(target, plan), Control(Files(plan.job.store), plan.run_id), "SUBMISSION")


def choose_backend(cluster: str | None) -> tuple[str, str]:
    """The back end, and its file or address if it has one."""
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
    """Refuses now what the nodes could not offer after hours in the queue."""
    cluster = load_cluster(path)
    # Options such as --exclusive and --gres can make the nodes larger than the keys say.
    extra = " ".join(cluster.sbatch)
    for entry in plan.job.models:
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
def _handing_over(plan: Plan, control: Control, backend: str) -> Iterator[Lease]:
    """Holds the lease for a job that the block gives to a scheduler, so that it is never free in between."""
    lease = take(control, backend, "queued")
    try:
        control.write_text(lease.attempt.submission, FROZEN_JOB, freeze(plan.job))
        yield lease
    except BaseException as error:
        lease.end(error)
        raise
    lease.change(process=None)
    lease.write()
