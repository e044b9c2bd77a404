"""Which names default, given that many do."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rarelib.core import checks
from rarelib.core.diagnostics import FEW
from rarelib.core.engine import estimate
from rarelib.core.kernels import Floats, Halt, Rng
from rarelib.core.problem import Pilot, Problem, Sampler
from rarelib.models.default_portfolio._book import can_default
from rarelib.models.default_portfolio._fitting import Terrain, fit
from rarelib.models.default_portfolio._guide import Guide
from rarelib.models.default_portfolio._guided import cost

if TYPE_CHECKING:
    import pandas as pd


def involvement(terrain: Terrain, k: int, samples: int, run: Mapping[str, Any]) -> "pd.DataFrame":
    """P(name defaults | at least k do), as a ratio of two means over the same paths."""
    import pandas as pd  # slow to load

    samples = checks.integer("samples", samples, at_least=1)
    possible = can_default(terrain.book) & (terrain.horizon > 0)
    table = pd.DataFrame({"probability": 1.0 * possible, "std_error": 0.0, "warning": ""})
    if k == possible.sum():
        return table
    methods = {"guided": partial(_method, terrain, k)}
    problem = Problem(f"at least {k} defaults", _methods=methods, _auto="guided")
    result = estimate(problem, samples=samples, **run)
    rows = []
    for share in result.related.values():
        warning = " ".join(share.warnings)
        if not warning and (1 - share.value) * result.effective_samples < FEW:
            warning = "The name survived on too few paths to trust the error bar."
        # A name that always or never defaulted is known only to within one path.
        error = share.std_error if share.hits else 0.0
        rows.append((share.value, max(error, 1 / max(result.effective_samples, 1)), warning))
    sampled = pd.DataFrame(rows, columns=table.columns)
    table[possible] = sampled[possible]
    return table.assign(probability=table.probability.clip(upper=1))


def _method(terrain: Terrain, k: int, pilot: Pilot) -> Sampler:
    """Guide the first k defaults; then let the path run on to the horizon at its own hazard."""
    guide, names = fit(terrain, k, False, pilot).guide, terrain.book.loading.size
    rest = names - k
    guide = guide._replace(
        closed=True,
        clocks=np.vstack([guide.clocks, np.tile([1.0, 0.0, 0.0, 0.0], (rest, 1))]),
        pulls=np.vstack([guide.pulls[:-1], np.zeros((rest + min(k, 1), 2))]),
        places=np.append(guide.places, np.full(rest, len(guide.tilts) - 1.0)),
        tilts=np.vstack([guide.tilts, guide.tilts[-1]]),
    )
    defaults = (terrain.walk(guide, pilot.rng, 20, pilot.halt).who >= 0).sum() / 20
    related = {str(name): (name + 1, 0) for name in range(names)}
    price = cost(names, defaults) + 2e-8 * names
    return Sampler(partial(_draw, terrain, guide), price, related=related)


def _draw(terrain: Terrain, guide: Guide, rng: Rng, size: int, halt: Halt) -> Floats:
    """Row 0 has each path's log-weight, and row i + 1 the same where name i defaulted."""
    paths = terrain.walk(guide, rng, size, halt)
    scores = np.full((guide.curiosity.size + 1, size), -np.inf)
    scores[paths.who.T + 1, np.arange(size)] = paths.logs
    scores[0] = paths.logs
    return scores
