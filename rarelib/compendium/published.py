"""The sources and their printed numbers. These are only ever compared against."""

import functools
import math
import tomllib
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

import pandas as pd

from rarelib.compendium import files


class Source(NamedTuple):
    topic: str
    citation: str
    tables: list[str]
    figures: list[str]

    @property
    def exhibits(self) -> list[str]:
        return [f"table-{n}" for n in self.tables] + [f"figure-{n}" for n in self.figures]


class Printed(NamedTuple):
    """A cell's number, NaN if it is none, and the value of its last printed digit."""

    value: float
    last_digit: float


@functools.cache
def sources() -> dict[str, Source]:
    entries = tomllib.loads((files.PUBLISHED / "sources.toml").read_text(encoding="utf-8"))
    return {name: Source(**entry) for name, entry in entries.items()}


def source_of(notebook: str) -> str:
    """A notebook's name starts with its source's; one without a source stands for itself."""
    return next((name for name in sources() if notebook.startswith(name)), notebook)


def table(source: str, exhibit: str) -> pd.DataFrame:
    """The cells as text, indexed by the first column."""
    path = files.PUBLISHED / source / f"{exhibit}.csv"
    cells = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8")
    return cells.set_index(cells.columns[0])


def parse(text: str) -> Printed:
    """Read a cell such as 3.83E-03, 945,289 or 0.787%; a percentage becomes a fraction."""
    scale = Decimal("0.01") if text.endswith("%") else Decimal(1)
    try:
        number = Decimal(text.removesuffix("%").replace(",", ""))
        last_digit = Decimal(1).scaleb(int(number.as_tuple().exponent))
    except (InvalidOperation, ValueError):
        return Printed(math.nan, math.nan)
    return Printed(float(number * scale), float(last_digit * scale))
