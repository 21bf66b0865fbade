"""Reads the target column as a continuous target or as classes, and orders the classes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from gadray.cohort.names import caseless, natural_order
from gadray.cohort.tables.cells import as_number, label_key, may_be_missing, read_labels
from gadray.cohort.tables.design import is_at_rest
from gadray.cohort.tables.missing import code_notes
from gadray.cohort.tables.table import Row, Table
from gadray.cohort.tables.units import read_quantities
from gadray.errors import InputError, suggest
from gadray.job.schema import Job, Target
from gadray.printing import first_few

_CONTROL = re.compile(
    r"(healthy|normal|health)?[ _-]?(controls?|ctrl|ctl)?([ _-](group|subjects?|volunteers?))?"
    r"|hcs?|nc|cn|c|con|hv|td|na|none|no|false|neg|negative|absent|low|unaffected|-|(non|not|no)[ _-].+"
    r"|kontrollen?|gesund|contrôle|controle|témoin|sain|sano|(健康|正常|对照)+组?"
)


@dataclass(frozen=True)
class Targets:
    values: list[float | str | None]
    """Each row's number or class, or None if it is missing."""
    classes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def read_targets(table: Table, rows: Sequence[Row], job: Job) -> Targets:
    """Return the target of each row."""
    target = job.target
    if target is None:
        return Targets([None] * len(rows))
    column = table.column(target.column, "target.column")
    if target.task == "regression" or target.threshold is not None:
        units: list[str] = []
        numbers = read_quantities(table, rows, column, units)
        _check_range(table, rows, column, numbers, target)
        codes = (*units, *code_notes(numbers, target.column, "a score"))
        if target.threshold is None:
            return Targets(list(numbers), notes=codes)
        under, over = f"under {target.threshold:.15g}", f"{target.threshold:.15g} or more"
        values = [None if number is None else under if number < target.threshold else over for number in numbers]
        classes, notes = _ordered([under, over], target, table)
        return Targets(list(values), classes, notes + codes)

    if target.positive is not None:
        target = target.model_copy(update={"positive": table.label(column, target.positive)})
    named = [target.positive or ""]
    for name, kept in job.data.where.items():
        named += map(str, kept) if table.find(name) == column else []
    labels = read_labels(rows, column, named)
    classes, notes = _ordered(sorted(set(filter(None, labels)), key=_class_order), target, table)
    doubtful = {row.cell(column): label for row, label in zip(rows, labels, strict=True)}
    notes += tuple(
        f"'{cell}' in column '{target.column}' was read as a class. If it means missing, list it in data.missing."
        if label
        else f"'{cell}' in column '{target.column}' was read as missing. "
        "If it is a class, list all the classes in data.where."
        for cell, label in doubtful.items()
        if may_be_missing(cell) and label_key(cell) not in map(label_key, named)
    )
    return Targets(list(labels), classes, notes + code_notes(labels, target.column, "a class", named))


def is_control(name: str) -> bool:
    """Return whether a class is named like a control group, such as HC, healthy or non-anxious."""
    return _CONTROL.fullmatch(caseless(name)) is not None


def _check_range(table: Table, rows: Sequence[Row], column: int, numbers: list[float | None], target: Target) -> None:
    if target.range is None:
        return
    low, high = target.range
    for row, number in zip(rows, numbers, strict=True):
        if number is not None and not low <= number <= high:
            raise InputError(
                f"{table.place(row, column)}: {number:.15g} in column '{target.column}' lies outside target.range "
                f"({low:g} to {high:g}). Correct the value or the range. If it means missing, list it in data.missing."
            )


def _class_order(name: str) -> tuple[object, ...]:
    number = as_number(name)
    return number is None, number or 0, natural_order(name)


def _ordered(classes: list[str], target: Target, table: Table) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the classes, the positive one of two last, and a note if the job did not name the positive class."""
    if target.positive is not None:
        named = [name for name in classes if label_key(name) == label_key(target.positive)]
        if not named:
            raise InputError(
                f"{table.name}: target.positive is '{target.positive}', which is no class of column "
                f"'{target.column}'. {suggest(target.positive, classes[:30])}"
            )
        if len(classes) > 2:
            raise InputError(
                f"{table.name}: target.positive needs two classes, but column '{target.column}' has "
                f"{len(classes)} ({first_few(classes)}). Keep two with data.where, or remove target.positive."
            )
        return tuple(sorted(classes, key=lambda name: name in named)), ()
    if len(classes) != 2:
        return tuple(classes), ()
    negative, positive = sorted(classes, key=lambda name: (not is_control(name), not is_at_rest(name)))
    note = f"The positive class is '{positive}', against '{negative}'. Set target.positive to change that."
    return (negative, positive), (note,)
