"""A portfolio's parameters out of a user's tables."""

import re
from typing import Any

import numpy as np

from rarelib.core import checks
from rarelib.core.kernels import Floats
from rarelib.models.default_portfolio._book import MAX_NAMES
from rarelib.models.default_portfolio._tables import sheets
from rarelib.models.default_portfolio._tables.sheets import Sheet

RATES = ("reversion", "level", "volatility", "start", "loading")
CONTAGION = ("sensitivity", "impact")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum(me)?|gesamt|average|avg|mean)\W*", re.IGNORECASE)
_HEADING = re.compile(r"[#\s]*(\w+)[\s:*]*([(\[]?\s*(?:in\s*)?%\s*[)\]]?)?")


def parameters(
    source: Any, contagion: Any, *, encoding: str | None, decimal: str | None, sheet: str | None
) -> dict[str, Any]:
    """The keyword arguments of `DefaultPortfolio`, but for the common factor."""
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    table = sheets.read(
        source, "source", _known_headings, encoding=encoding, decimal=decimal, sheet=sheet
    )
    columns = _columns(table)
    rows = _body(table)
    if len(rows) > MAX_NAMES:
        raise ValueError(f"{table.label} has {len(rows)} names; the limit is {MAX_NAMES}")
    names = _names(table, rows, columns.pop("name")[0], "name")
    values: dict[str, Any] = {column: [] for column in columns}
    for number, row in rows:
        for column, (place, percent) in columns.items():
            values[column].append(table.number(row[place], number, column, percent=percent))
    _refuse_summaries(table, names, np.array([values[column] for column in RATES]))
    if "impact" in values and contagion is not None:
        raise ValueError(
            f"{table.label} has the columns sensitivity and impact, and a contagion table was "
            "given too; keep only one of the two"
        )
    if "impact" in values:
        matrix = np.outer(values.pop("sensitivity"), values.pop("impact"))
    elif contagion is None:
        matrix = np.zeros((len(names), len(names)))
    else:
        matrix = _matrix(contagion, names, encoding, decimal)
    return {"names": list(names), "contagion": matrix, **values}


def _heading(cell: Any) -> tuple[str, bool]:
    """The column that a header cell names, if any, and whether it is in percent."""
    found = _HEADING.fullmatch(cell.casefold()) if isinstance(cell, str) else None
    if found and found[1] in ("name", *RATES, *CONTAGION):
        return found[1], bool(found[2])
    return "", False


def _known_headings(row: list[Any]) -> int:
    return len({_heading(cell)[0] for cell in row} - {""})


def _columns(table: Sheet) -> dict[str, tuple[int, bool]]:
    """Each column's place, and whether it is in percent."""
    number, header = table.rows[0]
    columns: dict[str, tuple[int, bool]] = {}
    for place, cell in enumerate(header):
        column, percent = _heading(cell)
        if column in columns:
            raise table.error(number, column, "the column appears twice")
        if column:
            columns[column] = place, percent
    for cell in map(str, header) if not columns.keys() & CONTAGION else ():
        # Ignored as an extra column, it would leave the portfolio silently without contagion.
        if any(word in cell.casefold() for word in CONTAGION):
            raise table.error(number, cell, "name it just sensitivity or impact, or remove it")
    needed = ["name", *RATES, *(CONTAGION if columns.keys() & CONTAGION else ())]
    if missing := [column for column in needed if column not in columns]:
        found = ", ".join(str(cell) for cell in header if cell != "")
        raise table.error(
            number,
            missing[0],
            f"the column is missing; need {', '.join(needed)}; found {found:.200}",
        )
    return columns


def _body(table: Sheet) -> list[tuple[Any, list[Any]]]:
    """The rows below the header, each as long as it."""
    header, rows = table.rows[0][1], []
    for number, row in table.rows[1:]:
        if str(row[0]).startswith("#") and all(cell == "" for cell in row[1:]):
            continue
        rows.append((number, row))
    if not rows:
        raise ValueError(f"{table.label} has a header but no names below it")
    # One cell more or fewer would shift the numbers into other columns.
    lengths = {len(row) for _, row in rows}
    for number, row in rows:
        odd = len(row) != len(header) and (len(lengths) > 1 or len(rows) == 1)
        if any(cell != "" for cell in row[len(header) :]) or (odd and _may_be_shifted(header, row)):
            raise ValueError(
                f"{table.label}, row {number}: {len(row)} cells under {len(header)} headings; "
                "a cell is missing, or one that holds the delimiter needs quotes"
            )
    return [(number, row + [""] * (len(header) - len(row))) for number, row in rows]


def _may_be_shifted(header: list[Any], row: list[Any]) -> bool:
    """Whether an extra column at the end could hide a missing or a split cell."""
    last = next(cell for cell in reversed(header) if cell != "")
    return len(row) >= _known_headings(header) > 0 and not _heading(last)[0]


def _names(
    table: Sheet, rows: list[tuple[Any, list[Any]]], place: int, column: str
) -> dict[str, Any]:
    """The names, each with its row."""
    names: dict[str, Any] = {}
    for number, row in rows:
        name = sheets.text(row[place])
        if not name:
            raise table.error(number, column, "the name is missing")
        if name in names:
            raise table.error(number, column, f"the name {name!r} is already in row {names[name]}")
        names[name] = number
    return names


def _refuse_summaries(table: Sheet, names: dict[str, Any], rates: Floats) -> None:
    """A row of totals or averages would pass for a name. But a company may be called Total."""
    for place, (name, number) in enumerate(names.items()):
        if len(names) > 1 and _SUMMARY.fullmatch(name):
            own, others = rates[:, place], np.delete(rates, place, axis=1)
            summaries = np.array([others.sum(axis=1), others.mean(axis=1)])
            if (np.isclose(own, summaries, rtol=0.02, atol=0).sum(axis=1) >= 3).any():
                raise table.error(number, "name", f"{name!r} summarises the other rows; remove it")


def _matrix(
    source: Any, names: dict[str, Any], encoding: str | None, decimal: str | None
) -> Floats:
    """Row i, column j: what the default of j adds to the intensity of i."""
    index = {name: place for place, name in enumerate(names)}

    def names_in(row: list[Any]) -> int:
        return len(index.keys() & map(sheets.text, row))

    table = sheets.read(source, "contagion", names_in, encoding=encoding, decimal=decimal)
    top, header = table.rows[0]
    if sheets.text(header[0]) in index and sheets.text(header[0]) not in header[1:]:
        header.insert(0, "")  # R leaves the corner out
    causes: dict[str, int] = {}
    for place, cause in enumerate(map(sheets.text, header)):
        if cause in causes:
            raise table.error(top, cause, "the column appears twice")
        if cause in index:
            causes[cause] = place
        elif cause and causes:
            raise table.error(top, cause, "this name is not in the portfolio")
    if missing := [name for name in names if name not in causes]:
        raise table.error(top, missing[0], "the column is missing; every name needs one")
    rows, label_place = _body(table), min(causes.values()) - 1
    labels = sheets.text(header[label_place]) or "name"
    affected = _names(table, rows, label_place, labels)
    matrix = np.zeros((len(names), len(names)))
    for name, (number, row) in zip(affected, rows, strict=True):
        if name not in index:
            raise table.error(number, labels, f"the name {name!r} is not in the portfolio")
        for cause, place in causes.items():
            if cause != name or row[place] not in ("", "-"):  # the diagonal has no effect
                matrix[index[name], index[cause]] = table.number(row[place], number, cause)
    if missing := [name for name in names if name not in affected]:
        raise ValueError(f"{table.label} has no row for {missing[0]!r}; every name needs one")
    return matrix
