"""`gadray submit`."""

import click

from gadray.cli.options import set_option


@click.command()
@click.argument("job", type=click.Path())
@click.option("--data", type=click.Path(), metavar="DIR", help="The cohort, instead of the job's own.")
@click.option("--store", type=click.Path(), help="The store, instead of the job's own.")
@set_option
@click.option(
    "--cluster",
    type=click.Path(),
    metavar="FILE_OR_ADDRESS",
    help="A SLURM cluster file, a Jobs API URL or a Ray address. Default: GADRAY_CLUSTER, else this machine.",
)
@click.option("--wait", is_flag=True, help="Waits for a run on a cluster, and returns its exit status.")
@click.option("--dry-run", is_flag=True, help="Checks the job and prints its plan, without running it.")
@click.option("--quick", is_flag=True, help="A smoke test: every model, on little data and at its smallest size.")
def submit(
    job: str,
    data: str | None,
    store: str | None,
    overrides: tuple[str, ...],
    cluster: str | None,
    wait: bool,
    dry_run: bool,
    quick: bool,
) -> None:
    """Run a job. Submitting it again resumes it.

    \b
    Example:
      gadray submit window_sweep.yaml --data cohort --set search.trials=30
    """
    from gadray import api

    plan = api.plan_job(job, data=data, store=store, overrides=overrides, quick=quick)
    if dry_run:
        from gadray.launch.submit import preview

        description = api.check_plan(plan, job)
        script = preview(plan, cluster)
        click.echo(description, err=script is not None)
        if script is not None:
            click.echo(script)
        return
    submission = api.submit_plan(plan, job, cluster, wait)
    if submission.finished:
        from gadray.report.terminal import print_results

        if plan.job.target:
            print_results(api.Store(plan.job.store), plan.run_id)
        click.echo(f"Report: {submission.report}", err=True)
