"""Each notebook's record of its last good run, and the list of verdicts drawn from them all."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from rarelib.compendium import files, published
from rarelib.compendium.verdicts import COLUMNS

FORMAT = 1
Record = dict[str, Any]


def path(out: Path, notebook: str) -> Path:
    return out / files.RECORDS / f"{notebook}.json"


def save(out: Path, record: Record) -> None:
    text = json.dumps({"format": FORMAT, **record}, indent=1, ensure_ascii=False, default=str)
    files.write(path(out, record["notebook"]), text + "\n")


def load(out: Path, notebook: str) -> Record | None:
    """None if there is no record, or it is damaged: the notebook then counts as not run."""
    try:
        record = json.loads(path(out, notebook).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) and record.get("format") == FORMAT else None


def load_all(out: Path) -> list[Record]:
    """In the order of the sources."""
    order = {name: place for place, name in enumerate(published.sources())}
    found = (load(out, each.stem) for each in sorted((out / files.RECORDS).glob("*.json")))
    return sorted(filter(None, found), key=lambda record: order.get(record["source"], len(order)))


def collect_verdicts(out: Path) -> None:
    rows = [verdict for record in load_all(out) for verdict in record["verdicts"]]
    files.write_csv(out / files.VERDICTS, pd.DataFrame(rows, columns=COLUMNS))
