"""`gadray cancel`."""

import click

from gadray.cli.options import run_option, store_argument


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
