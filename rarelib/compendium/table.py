"""A published table, filled in cell by cell with our values and a verdict."""

import math
import re
from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd

from rarelib.compendium import formatting, published
from rarelib.compendium.verdicts import SOURCE_LIMIT, Measured, Value, Verdict, clash, decide

MAX_WIDTH = 122  # characters that fit a page; a wider table is shown in parts
_NOT_RUN = Verdict("inconclusive", "This run did not compute this cell.")
_OTHER_MODEL = Verdict("not comparable", "This run's parameters are not the source's.")


@dataclass
class _Cell:
    values: dict[str, Measured] = field(default_factory=dict)
    verdict: Verdict | None = None


class Table:
    """Made by `Article.table`. Rows are matched to the CSV by text, or else by number.

    A row or column that the source lacks is shown without a verdict. Values are an `Estimate`,
    a (value, standard error) pair, or a plain number.
    """

    def __init__(self, source: str, exhibit: str, caption: str, *, comparable: bool) -> None:
        self.source, self.exhibit, self.caption = source, exhibit, caption
        self._comparable = comparable
        self._printed = published.table(source, exhibit)
        self._cells: dict[tuple[str, str], _Cell] = {}

    @property
    def rows(self) -> list[str]:
        """The source's row labels."""
        return list(self._printed.index)

    def printed(self, row: Any, column: str) -> float:
        """The published number, NaN where there is none."""
        return published.parse(self._text(self._row(row), column)).value

    def judge(
        self,
        row: Any,
        column: str,
        ours: Value,
        *,
        exact: Value | None = None,
        check: Value | None = None,
        replica: Value | None = None,
        source_error: float = 0.0,
        limit: float = SOURCE_LIMIT,
        log: bool = False,
        truncated: bool = False,
        cause: str = "",
        unresolved: str = "",
        note: str = "",
    ) -> None:
        """Compare a cell with the most precise trustworthy one of our values.

        Parameters
        ----------
        ours, exact, check
            Independent values of ours: a simulation, a solver, a second simulation. They must
            agree with each other, and an erratum needs two of them.
        replica
            What the source's faulty procedure gives. It is shown, and never judged.
        source_error
            The standard error of the printed number; its rounding is added to this.
        limit
            How many `source_error` the printed number may be off. Change it only where the
            statistics call for it, and say why in the notebook.
        log
            Compare logarithms; `source_error` is then that of the logarithm.
        truncated
            The source cuts digits off instead of rounding them.
        cause, unresolved
            Why the cell is wrong, or what was tried in vain. Used only if it does disagree.
        note
            Added to the reason whatever the verdict.
        """
        cell, text = self._fill(row, column, ours=ours, exact=exact, check=check, replica=replica)
        independent = [value for role, value in cell.values.items() if role != "replica"]
        if not (text and self._comparable):
            cell.verdict = clash(independent) or (_OTHER_MODEL if text else None)
            return
        printed = published.parse(text)
        if math.isnan(printed.value):
            cell.verdict = Verdict("not comparable", "The source prints no number here.")
            return
        if cause and replica is not None:
            value, error, _ = cell.values["replica"]
            cause += f" The as-printed replica gives {value:.4g}"
            cause += f" ± {error:.2g}." if error > 1e-6 * abs(value) else "."
        name, reason = decide(
            printed,
            independent,
            source_error=source_error,
            limit=limit,
            log=log,
            truncated=truncated,
            cause=cause,
            unresolved=unresolved,
        )
        cell.verdict = Verdict(name, f"{reason} {note}".strip())

    def not_comparable(
        self, row: Any, column: str, ours: Value, reason: str, *, exact: Value | None = None
    ) -> None:
        """Show ours beside a cell that rests on a machine, an unpublished input or a few hits."""
        cell, text = self._fill(row, column, ours=ours, exact=exact)
        excuse = Verdict("not comparable", reason) if text else None
        cell.verdict = clash(list(cell.values.values())) or excuse

    def add(self, row: Any, column: str, ours: Value) -> None:
        """A value of our own, in a column that the source does not have."""
        if column in self._printed.columns:
            raise ValueError(f"column {column!r} is published, so its cells need a verdict")
        self._fill(row, column, ours=ours)

    def verdicts(self) -> list[dict[str, Any]]:
        """A record for every printed cell, and for any other cell where our methods clash."""
        records = []
        for row in self._all_rows():
            for column in self._all_columns():
                cell, text = self._cells.get((row, column), _Cell()), self._text(row, column)
                if verdict := cell.verdict or (_NOT_RUN if text else None):
                    ours, exact = cell.values.get("ours"), cell.values.get("exact")
                    records.append(
                        {"source": self.source, "exhibit": self.exhibit, "row": row}
                        | {"column": column, "published": text}
                        | {"ours": ours and ours.value, "std_error": ours and ours.error}
                        | {"exact": exact and exact.value}
                        | {"verdict": verdict.name, "reason": verdict.reason}
                    )
        return records

    def frame(self) -> pd.DataFrame:
        """The rows that were run; each column as published, ours, its error, exact and so on."""
        data: dict[str, dict[str, Any]] = {}
        for column in self._all_columns():
            for role in self._roles(column):
                for row in self._rows_run():
                    entry = data.setdefault(row, {})
                    if role == "published":
                        entry[f"{column} published"] = self._text(row, column)
                        continue
                    value = self._cells.get((row, column), _Cell()).values.get(role)
                    entry[f"{column} {role}"] = value and value.value
                    if role != "exact":
                        label = "std_error" if role == "ours" else f"{role} std_error"
                        entry[f"{column} {label}"] = value and value.error
        return pd.DataFrame.from_dict(data, orient="index").rename_axis(self._printed.index.name)

    def _repr_html_(self) -> str:
        parts: list[list[str]] = [[]]
        for column in self._all_columns():
            if parts[-1] and self._width([*parts[-1], column]) > MAX_WIDTH:
                parts.append([])
            parts[-1].append(column)
        seen = dict.fromkeys(cell.verdict.name for cell in self._cells.values() if cell.verdict)
        key = " ".join(map(formatting.badge, seen)) + " ± is one relative standard error"
        tables = "".join(formatting.scrolling(self._html(columns)) for columns in parts)
        if "⚠" in tables:
            key += "; ⚠ marks a run whose error bar carries a warning"
        return (
            f"{formatting.caption(self.exhibit, self.caption)}{tables}<p><small>{key}.</small></p>"
        )

    def _width(self, columns: list[str]) -> int:
        """In characters, with the row labels and the gaps."""
        rows = self._rows_run()
        texts = [rows]
        for column in columns:
            for role in self._roles(column):
                entries = (self._entry(row, column, role) for row in rows)
                texts.append([role, *(re.sub("<.*?>", "", entry) for entry in entries)])
        return sum(3 + max(map(len, each), default=0) for each in texts)

    def _html(self, columns: list[str]) -> str:
        top = f'<th rowspan="2">{escape(str(self._printed.index.name))}</th>'
        below = ""
        for column in columns:
            roles = self._roles(column)
            top += f'<th colspan="{len(roles)}" style="text-align:center">{escape(column)}</th>'
            below += "".join(f"<th>{role}</th>" for role in roles)
        body = ""
        for row in self._rows_run():
            entries = [self._entry(row, c, role) for c in columns for role in self._roles(c)]
            if any(entries):
                body += f"<tr><th>{escape(row)}</th><td>{'</td><td>'.join(entries)}</td></tr>"
        return f"<table><thead><tr>{top}</tr><tr>{below}</tr></thead><tbody>{body}</tbody></table>"

    def _entry(self, row: str, column: str, role: str) -> str:
        cell, text = self._cells.get((row, column), _Cell()), self._text(row, column)
        if role == "published":
            verdict = cell.verdict or (_NOT_RUN if text else None)
            return formatting.badge(verdict.name, text, verdict.reason) if verdict else ""
        if role not in cell.values:
            return ""
        value, error, sound = cell.values[role]
        if role == "exact":
            rough, error = error > 1e-4 * abs(value), 0.0
        else:  # what we cannot compare is mostly a timing
            rough = cell.verdict is not None and cell.verdict.name == "not comparable"
        percent = text.endswith("%")
        shown = formatting.with_error(value, error, percent=percent, digits=3 if rough else 6)
        return shown if sound or math.isnan(value) else f"{shown} ⚠"

    def _fill(self, row: Any, column: str, **given: Value | None) -> tuple[_Cell, str]:
        values = {role: Measured.of(value) for role, value in given.items() if value is not None}
        label = self._row(row)
        self._cells[label, column] = _Cell(values)
        return self._cells[label, column], self._text(label, column)

    def _row(self, row: Any) -> str:
        if isinstance(row, str):
            return row
        same = (label for label in self.rows if math.isclose(published.parse(label).value, row))
        return next(same, f"{row:g}")

    def _text(self, row: str, column: str) -> str:
        known = row in self._printed.index and column in self._printed.columns
        return str(self._printed.loc[row, column]) if known else ""

    def _roles(self, column: str) -> list[str]:
        used = {role for (_, c), cell in self._cells.items() if c == column for role in cell.values}
        if column in self._printed.columns:
            used.add("published")
        return [role for role in ("published", "replica", "ours", "check", "exact") if role in used]

    def _all_rows(self) -> list[str]:
        return list(dict.fromkeys([*self.rows, *(row for row, _ in self._cells)]))

    def _rows_run(self) -> list[str]:
        run = {row for row, _ in self._cells}
        return [row for row in self._all_rows() if row in run]

    def _all_columns(self) -> list[str]:
        return list(dict.fromkeys([*self._printed.columns, *(column for _, column in self._cells)]))
