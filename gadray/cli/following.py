"""The commands `status`, `logs` and `cancel`: follow or stop a run, wherever it runs."""

import click

from gadray.cli.options import run_option, store_argument


@click.command()
@store_argument
@run_option
@click.option("--all", "every", is_flag=True, help="Show every run in the store.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["text", "json"]),
    default="text",
    help="Output format. JSON gives a list of runs.",
)
def status(store: str, run: str | None, every: bool, form: str) -> None:
    """Show a run's state and progress, wherever it runs.

    \b
    Example:
      gadray status gadray.zarr
    """
    import json
    from dataclasses import asdict

    from gadray.launch.following import all_controls, open_control, read_status

    if run and every:
        raise click.UsageError("Give --run or --all, not both.")
    statuses = [read_status(control) for control in (all_controls(store) if every else [open_control(store, run)])]
    if form == "json":
        click.echo(json.dumps([asdict(found) for found in statuses], indent=2))
        return
    for found in statuses:
        click.echo(f"{found.run}: {found.state}" + (f" ({found.where})" if found.where else ""))
        if found.stage and found.state != "finished":
            click.echo(f"  {found.stage}: {found.done:,}/{found.total:,}")
        if found.heartbeat_age_s is not None:
            click.echo(f"  last heard from {found.heartbeat_age_s:,} s ago")
        if found.message:
            click.echo(f"  {found.message}")


@click.command()
@store_argument
@run_option
@click.option("-f", "--follow", is_flag=True, help="Keep printing until the run ends.")
def logs(store: str, run: str | None, follow: bool) -> None:
    """Print a run's log, wherever it runs.

    \b
    Example:
      gadray logs gadray.zarr --follow
    """
    from gadray.launch.following import follow_log, open_control, read_log, read_status

    control = open_control(store, run)
    printed = False
    for text in follow_log(control) if follow else [read_log(control)]:
        click.echo(text, nl=False)
        printed |= bool(text)
    if not printed:
        click.echo(f"The run {control.run} has no log: it is {read_status(control).state}.", err=True)


@click.command()
@store_argument
@run_option
def cancel(store: str, run: str | None) -> None:
    """Stop a run, wherever it runs. Submitting it again resumes it.

    \b
    Example:
      gadray cancel gadray.zarr
    """
    from gadray.launch.following import all_controls, cancel_run, open_control, read_status
    from gadray.launch.lease import ACTIVE, command

    control = open_control(store, run)
    was_active = cancel_run(control)
    ending = "Finished work is kept." if was_active else "There is nothing to cancel."
    click.echo(f"{control.run}: {read_status(control).state}. {ending}", err=True)
    for other in all_controls(store) if run is None else []:
        if (state := read_status(other).state) in ACTIVE:
            click.echo(f"{other.run} is still {state}. Stop it with: {command('cancel', other)}", err=True)
