"""The arguments and options that several commands share."""

import click

store_argument = click.argument("store", type=click.Path())
run_option = click.option("--run", metavar="NAME", help="A job's name or a run's id. Default: the latest run.")
format_option = click.option(
    "--format", "style", type=click.Choice(["table", "csv", "json"]), default="table", show_default=True
)
set_option = click.option(
    "--set", "overrides", multiple=True, metavar="KEY.PATH=VALUE", help="Changes a job key. Repeatable."
)
