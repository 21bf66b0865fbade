"""`python -m gadray` is the `gadray` command."""

from gadray.cli.main import main

main(prog_name="gadray")
