"""`gadray status`."""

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
