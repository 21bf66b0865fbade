"""`gadray schema`."""

import click


@click.command()
def schema() -> None:
    """Print the job file's JSON Schema, for editors.

    \b
    Example:
      gadray schema > gadray.schema.json
    """
    import json

    from gadray.job.json_schema import job_schema

    click.echo(json.dumps(job_schema(), indent=2))
