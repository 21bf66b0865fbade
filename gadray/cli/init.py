"""`gadray init`."""

from pathlib import Path

import click

from gadray.errors import InputError, suggest

_PACKAGE = Path(__file__).parent.parent


def _templates() -> dict[str, Path]:
    """Return the shipped files by name: from the wheel's templates, or from a checkout's jobs and cluster folders."""
    root = _PACKAGE / "templates" if (_PACKAGE / "templates").is_dir() else _PACKAGE.parent
    return {path.stem: path for folder in ("jobs", "cluster") for path in sorted((root / folder).glob("[!.]*"))}


@click.command()
@click.argument(
    "template",
    required=False,
    shell_complete=lambda ctx, param, typed: [n for n in _templates() if n.startswith(typed)],
)
def init(template: str | None) -> None:
    """Copy a job or cluster template here, or list the templates.

    \b
    Example:
      gadray init window_sweep
    """
    templates = _templates()
    if template is None:
        for name, path in templates.items():
            click.echo(f"{name:28} {path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
        return
    source = templates.get(Path(template).stem)
    if source is None:
        raise InputError(f"There is no template '{template}'. {suggest(template, templates)}")
    try:
        with Path(source.name).open("xb") as file:
            file.write(source.read_bytes())
    except FileExistsError:
        raise InputError(f"{source.name}: exists already, and was left as it is. Rename it first.") from None
    except OSError as error:
        raise InputError(f"{source.name}: cannot be written ({error.strerror}). Work in another folder.") from error
    click.echo(source.name)
