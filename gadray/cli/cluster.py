"""The commands `doctor` and `estimate`: test a cluster, and foresee what a job will cost there."""

import click

from gadray.cli.options import set_option


@click.command()
@click.option(
    "--cluster",
    type=click.Path(),
    metavar="FILE_OR_ADDRESS",
    help="A SLURM cluster file, a Jobs API URL or a Ray address. Default: GADRAY_CLUSTER, else this machine.",
)
@click.option("--store", type=click.Path(), default=".", help="Where your store is or will be. Default: this folder.")
def doctor(cluster: str | None, store: str) -> None:
    """Test every node, every GPU and the store, and say how to fix what fails.

    It waits for the cluster, and exits with 0 if nothing failed.

    \b
    Example:
      gadray doctor --cluster slurm.yaml
    """
    from gadray.errors import RunError
    from gadray.launch.doctor.visit import examine
    from gadray.printing import printable_lines

    findings = examine(cluster, store)
    where, subject = (max(len(getattr(finding, field)) for finding in findings) for field in ("where", "subject"))
    for finding in findings:
        status = "FAILED" if finding.status == "failed" else finding.status
        click.echo(printable_lines(f"{status:7}  {finding.where:{where}}  {finding.subject:{subject}}  {finding.text}"))
    if failed := sum(finding.status == "failed" for finding in findings):
        raise RunError(f"{failed} of {len(findings)} checks failed. Each says above how to fix it.")
    warned = any(finding.status == "warning" for finding in findings)
    click.echo("Nothing failed, but see the warnings." if warned else "All is well.", err=True)


@click.command()
@click.argument("job", type=click.Path())
@click.option("--data", type=click.Path(), metavar="DIR", help="The cohort, instead of the job's own.")
@set_option
@click.option(
    "--cluster",
    type=click.Path(),
    metavar="FILE",
    help="A SLURM cluster file, or a file for ray up. Default: GADRAY_CLUSTER, else this machine.",
)
def estimate(job: str, data: str | None, overrides: tuple[str, ...], cluster: str | None) -> None:
    """Time a few small fits, and print what a job will cost.

    It prints the core-hours of each model, the longest search, the wall time and a time limit to ask for.
    The store is not touched.

    \b
    Example:
      gadray estimate severity_regression.yaml --data cohort --cluster slurm.yaml
    """
    from gadray import api
    from gadray.errors import in_file
    from gadray.launch.venues import find_venue
    from gadray.models.registry import MODELS
    from gadray.pipeline.estimate.costs import measure_job
    from gadray.pipeline.estimate.forecast import Forecast
    from gadray.printing import printable_lines

    def say(message: str) -> None:
        click.echo(printable_lines(message), err=True)

    plan, venue = api.plan_job(job, data=data, store=None, overrides=overrides, quick=False), find_venue(cluster)
    say(api.check_plan(plan, job))
    with in_file(job):
        for entry in plan.job.models:  # Before the timing, which takes a while.
            venue.cluster.place(entry, MODELS.load(entry.model))
    click.echo(printable_lines(Forecast(measure_job(plan, say), venue).describe()))
