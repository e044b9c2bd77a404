"""Where inputs live, where outputs go, and how they are written."""

import os
import re
import uuid
from pathlib import Path
from typing import Any

import pandas as pd

_PACKAGE = Path(__file__).parents[1]
# A wheel carries its inputs inside the package; a checkout has them beside it.
_HOME = _PACKAGE / "_bundled" if (_PACKAGE / "_bundled").is_dir() else _PACKAGE.parent
NOTEBOOKS = _HOME / "notebooks"
PUBLISHED = _HOME / "data" / "published"
INPUTS = _HOME / "data" / "inputs"

# Below the output folder:
RESULTS = Path("data/results")
RECORDS = RESULTS / "records"
VERDICTS = RESULTS / "verdicts.csv"
FIGURES = Path("figures")
REPORTS = Path("reports")

_PLAIN_NUMBER = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?%?")


def write(path: Path, content: str | bytes) -> None:
    """Replace the file in one step, so that a reader or a crash never meets half of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Write a table whose text stays text in a spreadsheet. A named index becomes a column."""
    if any(frame.index.names):
        frame = frame.reset_index()
    inert = frame.map(_inert).rename(columns=_inert)
    write(path, inert.to_csv(index=False, lineterminator="\n"))


def _inert(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell if _PLAIN_NUMBER.fullmatch(cell) else f"'{cell}"
    return cell


def without_folders(value: Any) -> Any:
    """A parameter as it may be recorded: a path is cut down to its file name."""
    if isinstance(value, str) and (os.sep in value or "/" in value) and Path(value).exists():
        return Path(value).name
    return value
