"""The bad channels, units and channel types that a BIDS channels.tsv gives."""

import csv
import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gadray.errors import RecordingError
from gadray.io.electrodes import standard_name
from gadray.io.formats.contents import Channel, OpenFile, printable
from gadray.io.formats.file_access import header_text


def apply_channels_tsv(opened: OpenFile, companions: Sequence[str]) -> OpenFile:
    """Return the open file with the types, units and bad marks of the channels.tsv among its companions."""
    tables = [path for path in companions if Path(path).name.lower().endswith("channels.tsv")]
    if not tables:
        return opened
    # Of the tables that a recording inherits, BIDS takes the most specific, which has the most entities.
    rows = _rows(max(tables, key=lambda path: Path(path).name.count("_")))
    by_label = {row["name"]: row for row in rows}
    labels = {channel.label for channel in opened.channels}
    by_electrode = {_key(row["name"]): row for row in rows if row["name"] not in labels}
    matched = [by_label.get(channel.label) or by_electrode.get(_key(channel.label)) for channel in opened.channels]
    channels = tuple(
        _described(channel, row) if row else channel for channel, row in zip(opened.channels, matched, strict=True)
    )
    flags = tuple(
        f"channels.tsv marks '{printable(row['name'])}' as bad, which the file lacks"
        for row in rows
        if _is_bad(row) and row not in matched
    )
    return replace(opened, channels=channels, flags=opened.flags + flags)


def _rows(path: str) -> list[dict[str, str]]:
    # Line by line, or a stray quote would swallow the rows after it, and their marks.
    lines = [next(csv.reader([line], delimiter="\t"), []) for line in io.StringIO(header_text(path), newline=None)]
    columns = [cell.strip().lower() for cell in lines[0]] if lines else []
    if "name" not in columns:
        raise RecordingError(
            f"{Path(path).name} has no column 'name'. Save it with tabs between the columns, as BIDS asks."
        )
    rows = [dict(zip(columns, (cell.strip() for cell in line), strict=False)) for line in lines[1:]]
    return [row for row in rows if row.get("name")]


def _key(label: str) -> str:
    return standard_name(label).casefold()


def _is_bad(row: dict[str, str]) -> bool:
    return row.get("status", "").lower() == "bad"


def _described(channel: Channel, row: dict[str, str]) -> Channel:
    kind = row.get("type", "").lower()
    return replace(
        channel,
        kind=channel.kind if kind in ("", "n/a") else "eog" if kind.endswith("eog") else kind,
        bad=channel.bad or _is_bad(row),
        sidecar_unit=row.get("units", ""),
    )
