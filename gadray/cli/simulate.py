"""`gadray simulate`."""

from pathlib import Path
from typing import Any

import click


def _by_group(text: str, what: str, example: str) -> dict[str, int]:
    values: dict[str, int] = {}
    for part in text.split(","):
        name, _, count = (piece.strip() for piece in part.partition("="))
        if not count.isdecimal() or name in values:
            raise click.BadParameter(f"name each group once, with its {what}, such as {example}.")
        values[name] = int(count)
    return values


def _groups(context: click.Context, parameter: click.Parameter, text: str) -> dict[str, int]:
    return _by_group(text, "size", "HC=12,GAD=12,DD=12")


def _seconds(context: click.Context, parameter: click.Parameter, text: str) -> int | dict[str, int]:
    return int(text) if text.strip().isdecimal() else _by_group(text, "seconds", "HC=60,GAD=300, or give whole seconds")


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--groups",
    default="HC=12,GAD=12",
    show_default=True,
    callback=_groups,
    help="Subjects per group: HC, GAD or DD.",
)
@click.option(
    "--seconds",
    default="120",
    show_default=True,
    callback=_seconds,
    help="Length of each recording, or of each group's: HC=60,GAD=300.",
)
@click.option("--effect", default=1.0, show_default=True, help="Strength of the planted effect; 0 for none.")
@click.option("--seed", default=0, show_default=True, help="Random seed; another one simulates other subjects.")
@click.option("--channels", metavar="NAMES", help="Electrodes, such as Fp1,Fp2,Cz.  [default: the standard 16]")
@click.option("--visits", default=1, show_default=True, help="Recordings per subject, each with its own hama.")
@click.option("--change", default=0.5, show_default=True, help="Mean share by which hama falls by the last visit.")
@click.option("--age-gap", default=0.0, help="Years by which patients are older than controls.")
@click.option("--age-effect", type=float, help="Strength of the pattern that follows age.  [default: --effect]")
@click.option("--site-effect", default=0.0, help="Strength of each site's effect on the signal.")
@click.option("--site-confound", default=0.0, help="Share of controls placed at site A, and of patients at site C.")
def simulate(folder: Path, channels: str | None, **options: Any) -> None:
    """Write a simulated cohort as EDF files and a table.

    DIR must be new or empty. Results made from it say that the data is simulated.

    \b
    Example:
      gadray simulate cohort --groups HC=20,GAD=20 --seconds 60
      gadray submit window_sweep.yaml --data cohort
    """
    import sys

    from gadray.cohort.simulator.folder import write_cohort
    from gadray.job.loading import validate
    from gadray.job.schema import DEFAULT_CHANNELS, Simulate

    spec = validate(Simulate, options, "gadray simulate")
    names = DEFAULT_CHANNELS if channels is None else channels.replace(",", " ").split()
    count = sum(spec.groups.values()) * spec.visits
    with click.progressbar(length=count, label="Simulating", file=sys.stderr, hidden=not sys.stderr.isatty()) as bar:
        write_cohort(folder, spec, options["seed"], names, lambda _: bar.update(1))
    click.echo(f"Wrote {count} simulated recordings and participants.tsv to {folder}", err=True)
