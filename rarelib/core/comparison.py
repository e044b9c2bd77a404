"""All of a problem's methods, side by side."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from rarelib.core import batches
from rarelib.core.engine import _checked, estimate
from rarelib.core.problem import Problem, Refused

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = (
    "value",
    "log_value",
    "std_error",
    "rel_error",
    "samples",
    "seconds",
    "pilot_seconds",
    "relative_variance",
    "work",
)


def compare(
    problem: Problem,
    *,
    methods: Iterable[str] | None = None,
    samples: int | None = None,
    rel_error: float | None = None,
    max_seconds: float | None = None,
    rng: Any = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Run each method under the same limits, one second each if none is given.

    Parameters
    ----------
    methods
        The methods to run; all of ``problem.methods`` by default. The other arguments are those
        of `estimate`.

    Returns
    -------
    pandas.DataFrame
        One row per method, indexed by its name, with the fields of its `Estimate`. Less `work`
        is better. A method that refuses the problem has NaN, and its reason under `warnings`.
    """
    import pandas as pd  # slow to load, and needed nowhere else in the engine

    asked = _checked(problem).methods if methods is None else methods
    names = dict.fromkeys(map(problem._name, [asked] if isinstance(asked, str) else asked))
    if samples is None and rel_error is None and max_seconds is None:
        max_seconds = 1.0
    # A method's seed does not depend on which other methods were asked for.
    draws = np.random.default_rng(batches.seed_from(rng)).integers(2**53, size=len(problem.methods))
    seeds = dict(zip(problem.methods, map(int, draws), strict=True))
    rows: list[dict[str, Any]] = []
    for name in names:
        try:
            result = estimate(
                problem,
                method=name,
                samples=samples,
                rel_error=rel_error,
                max_seconds=max_seconds,
                rng=seeds[name],
                workers=workers,
                executor=executor,
                progress=progress,
            )
        except Refused as refusal:
            row = dict.fromkeys(_COLUMNS, math.nan) | {"samples": 0}
            warnings = f"Refused: {refusal}"
        else:
            row = {column: getattr(result, column) for column in _COLUMNS}
            warnings = " ".join(result.warnings)
        rows.append({**row, "seed": seeds[name], "warnings": warnings})
    return pd.DataFrame(rows, index=pd.Index(list(names), name="method"))
