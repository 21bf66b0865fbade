"""Finds the participants table in a cohort's folder, and opens it."""

import re

from gadray.cohort.discovery.folder import Folder, explain_read_errors
from gadray.cohort.names import caseless, first_few
from gadray.cohort.tables.table import MAX_TABLE_BYTES, Table, read_table
from gadray.errors import InputError
from gadray.io.formats import open_bytes
from gadray.job.schema import Data

_TABLE_EXTENSIONS = ("tsv", "csv", "xlsx", "txt", "xls")


def open_table(folder: Folder, data: Data) -> Table:
    """Return the table that data.table names. The default name may have any table extension."""
    location = folder.locate(_table_file(folder, data))
    with explain_read_errors(location), open_bytes(location) as file:
        content = file.read(MAX_TABLE_BYTES + 1)
    return read_table(content, location, data)


def _table_file(folder: Folder, data: Data) -> str:
    name = data.table.replace("\\", "/")
    if folder.holds(name):
        return name
    accepted = {caseless(name)}
    if name == Data.model_fields["table"].default:
        accepted = {f"participants.{extension}" for extension in _TABLE_EXTENSIONS}
    found = [file for file in folder.files if caseless(file) in accepted]
    if len(found) > 1:
        raise InputError(f"{folder.root}: holds several tables ({first_few(found)}). Choose one with data.table.")
    if found:
        return found[0]
    others = [file for file in folder.files if file.count("/") < 2 and re.search(r"\.(tsv|csv|xlsx)$", file, re.I)]
    raise InputError(
        f"{folder.root}: has no table {name}. Add one with a column {data.id_column} and a row for each "
        "subject, or set data.table." + (f" The folder holds {first_few(others)}." if others else "")
    )
