"""The commands `gadray runs`, `gadray compare` and `gadray clean`: look after the runs of a store."""

import click

from gadray.cli.options import format_option, store_argument


@click.command()
@store_argument
@format_option
def runs(store: str, style: str) -> None:
    """List a store's runs, each with its state and headline result.

    \b
    Example:
      gadray runs gadray.zarr
    """
    from gadray.launch.following import all_controls, read_status
    from gadray.report.runs import print_runs
    from gadray.store.reader import open_store

    print_runs(open_store(store), {control.run: read_status(control).state for control in all_controls(store)}, style)


@click.command()
@store_argument
@click.argument("first")
@click.argument("second")
@click.option("--model", default="auto", show_default=True, help="The model to compare, in both runs.")
@click.option("--window", type=float, metavar="SECONDS", help="Its window length, if it has several.")
@format_option
def compare(store: str, first: str, second: str, model: str, window: float | None, style: str) -> None:
    """Compare two runs on the same subjects, with a paired interval. Name each by its id or its job's name.

    \b
    Example:
      gadray compare gadray.zarr diagnosis tangent_space
    """
    from gadray.report.runs import print_comparison
    from gadray.store.reader import open_store

    print_comparison(open_store(store), first, second, model, window, style)


@click.command()
@store_argument
@click.option("--remove", multiple=True, metavar="RUN", help="Remove this run, by id or job's name. Repeatable.")
@click.option(
    "--keep",
    multiple=True,
    metavar="RUN",
    help="Keep this run, and remove all others. A job's name also keeps its last finished full run. Repeatable.",
)
@click.option(
    "--keep-last",
    type=click.IntRange(1),
    metavar="N",
    help="Keep the latest N runs and the last N finished full runs, and remove all others.",
)
@click.option("--yes", is_flag=True, help="Delete. Without it, only show what would be freed.")
def clean(store: str, remove: tuple[str, ...], keep: tuple[str, ...], keep_last: int | None, yes: bool) -> None:
    """Free the space that no kept or live run needs. Every run is kept unless an option says otherwise.

    \b
    Example:
      gadray clean gadray.zarr --keep-last 3
      gadray clean gadray.zarr --keep-last 3 --yes
    """
    from collections import Counter

    from gadray.errors import InputError
    from gadray.launch.following import all_controls, read_status
    from gadray.launch.lease import ACTIVE
    from gadray.printing import disk_size
    from gadray.store.cleaning import delete, plan_cleanup, runs_to_keep, runs_to_remove, with_variants
    from gadray.store.root import open_root

    if remove and (keep or keep_last):
        raise click.UsageError("Name the runs to remove, or those to keep, not both.")
    files = open_root(store)
    states = {control.run: read_status(control).state for control in all_controls(store)}
    live = with_variants(files, [run for run, state in states.items() if state in ACTIVE])
    removed = runs_to_remove(files, remove)
    if running := [run for run in removed if run in live]:
        raise InputError(f"{files.url}: the run {running[0]} is queued or running. Stop it with `gadray cancel` first.")
    if keep or keep_last:
        kept = {*live, *runs_to_keep(files, keep, keep_last)}
        removed = [run for run in states if run not in kept]

    cleanup = plan_cleanup(files, removed, live)
    if remove or keep or keep_last:
        _print_runs(store, {run: f"{state}: {'REMOVE' if run in removed else 'keep'}" for run, state in states.items()})
    sizes: Counter[str] = Counter()
    for item in cleanup.items:
        sizes[item.kind] += item.size
    for kind, size in sizes.items():
        click.echo(f"{disk_size(size):>10}  {kind}")
    if cleanup.unprepared:
        click.echo(
            f"All recordings are kept, since a live or unfinished run may need any: {', '.join(cleanup.unprepared)}."
        )
    if not cleanup.items:
        click.echo("There is nothing to free. --remove, --keep and --keep-last choose runs to remove.")
    elif yes:
        try:
            delete(files, cleanup)
        except KeyboardInterrupt:
            click.echo("\nEvery run that is still listed is whole. Repeat the command to free the rest.", err=True)
            raise
        click.echo(f"Freed {disk_size(sizes.total())}.")
    else:
        click.echo(f"This would free {disk_size(sizes.total())}. Nothing was deleted: add --yes to do it.")


def _print_runs(store: str, states: dict[str, str]) -> None:
    from gadray.errors import StoreError
    from gadray.report.runs import print_runs
    from gadray.store.reader import open_store

    try:
        print_runs(open_store(store), states, "table")
    except StoreError:  # A damaged run has no headline, and must still be removable.
        click.echo("".join(f"{run}  {state}\n" for run, state in states.items()))
