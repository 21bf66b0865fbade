"""`gadray logs`."""

import click

from gadray.cli.options import run_option, store_argument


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
