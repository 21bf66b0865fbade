"""`gadray check`."""

import click

from gadray.cli.options import set_option


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(), required=False)
@click.option(
    "--job", "job_file", type=click.Path(), metavar="JOB", help="Check the cohort against this job, and the job itself."
)
@set_option
def check(folder: str | None, job_file: str | None, overrides: tuple[str, ...]) -> None:
    """Check a cohort's table and file headers before a run.

    Lists what will be used, what will not and why, and the class counts. Exits with 2 if the job could not
    run. Without a job it uses the default channels and window. Without DIR it uses the job's cohort.

    \b
    Example:
      gadray check cohort --job window_sweep.yaml
    """
    if folder is None and job_file is None:
        raise click.UsageError("Name the cohort's folder, or a job with --job.")
    from gadray.cohort.inspection import inspect_cohort, remembering_headers
    from gadray.cohort.overview import overview
    from gadray.cohort.sufficiency import check_sufficient
    from gadray.errors import in_file
    from gadray.job.loading import load_job
    from gadray.printing import printable

    click.get_current_context().with_resource(remembering_headers())
    given = load_job(job_file, data=folder, overrides=overrides)
    inspection = inspect_cohort(given)
    job = inspection.job
    click.echo(overview(job, inspection))
    check_sufficient(job, inspection.cohort.entries, inspection.cohort.classes)
    if job_file or overrides:
        from gadray.pipeline.plan.checks import check_cohort, check_job
        from gadray.pipeline.plan.run_plan import make_plan

        with in_file(job_file or "--set"):
            check_job(job)
            if given.vary:
                from gadray.api import check_plan

                plan = make_plan(given)
                check_plan(plan, "vary")
                click.echo(f"That is the first of {len(plan.variants)} variants, and the others can run too.")
            elif job.evaluation.external:
                plan = make_plan(given)
                for note in (*plan.cohort.notes, *check_cohort(plan)[2]):
                    if note not in inspection.cohort.notes:
                        click.echo(printable(note))
                click.echo(printable(f"The external cohorts can be used: {', '.join(plan.external)}."))
    click.echo("Nothing seen here would stop a run. The signals themselves are checked when it starts.")
