"""The random portfolios of Kim and Shkolnik (2021) and of Giesecke and Shkolnik (2011).

Neither paper publishes its draw. This module holds their recipes, reads the reference draws in
data/inputs/, and measures how much a probability depends on the draw. To write the files again:

    python -m rarelib.compendium.sources.default_portfolios
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

import rarelib as rl
from rarelib.compendium import files
from rarelib.core.kernels import Floats, Rng

KIM_SEED, GIESECKE_SEED = 6830, 11867
TOP_SENSITIVITY = {"I": 2.0, "II": 5.0}
FIELDS = ("reversion", "level", "volatility", "start", "loading")
_KIM_NAMES, _KIM_CONTAGION = "kim-shkolnik-2021/names.csv", "kim-shkolnik-2021/contagion.csv"
_GIESECKE = {
    "I": "giesecke-shkolnik-2011/portfolio-1.csv",
    "II": "giesecke-shkolnik-2011/portfolio-2.csv",
}


def _draw_names(generator: Rng, size: int) -> pd.DataFrame:
    reversion, level = generator.uniform(0.5, 1.5, size), generator.uniform(0.001, 0.051, size)
    volatility = np.minimum(np.sqrt(2 * reversion * level), generator.uniform(0, 0.2, size))
    columns = (reversion, level, volatility, level, generator.uniform(0, 1, size))
    names = pd.Index([f"N{number:03}" for number in range(size)], name="name")
    return pd.DataFrame(dict(zip(FIELDS, columns, strict=True)), index=names)


def _kim_tables(seed: int, size: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    generator = np.random.default_rng(seed)
    names = _draw_names(generator, size)
    contagion = generator.uniform(0, 1 / size, (size, size))
    return names, pd.DataFrame(contagion, index=names.index, columns=list(names.index))


def _giesecke_table(portfolio: str, seed: int, size: int) -> pd.DataFrame:
    generator = np.random.default_rng(seed)
    names = _draw_names(generator, size)
    names["sensitivity"] = generator.uniform(0, TOP_SENSITIVITY[portfolio], size)
    names["impact"] = generator.uniform(0, 2 / size, size)
    return names


def reference_tables() -> dict[str, pd.DataFrame]:
    """What the recipes give for the reference seeds, by path below data/inputs/."""
    tables = dict(zip((_KIM_NAMES, _KIM_CONTAGION), _kim_tables(KIM_SEED, 100), strict=True))
    return tables | {path: _giesecke_table(p, GIESECKE_SEED, 100) for p, path in _GIESECKE.items()}


def stored(path: str) -> pd.DataFrame:
    # Through text, because the fast parser of pandas can lose the last bit.
    return pd.read_csv(files.INPUTS / path, index_col="name", dtype=str).map(float)


def kim_portfolio(seed: int | None = None, size: int = 100) -> "rl.DefaultPortfolio":
    """Section 5.1 of Kim and Shkolnik: a fresh draw, or without a seed the stored one."""
    if seed is None:
        names, contagion = stored(_KIM_NAMES), stored(_KIM_CONTAGION)
    else:
        names, contagion = _kim_tables(seed, size)
    return _portfolio(names, contagion.to_numpy(), common_level=0.02)


def giesecke_portfolio(portfolio: str, seed: int | None = None) -> "rl.DefaultPortfolio":
    """Portfolio "I" or "II" of Giesecke and Shkolnik: a fresh draw, or the stored one."""
    names = stored(_GIESECKE[portfolio]) if seed is None else _giesecke_table(portfolio, seed, 100)
    return _portfolio(names, np.outer(names.sensitivity, names.impact), common_level=0.025)


def _portfolio(
    names: pd.DataFrame, contagion: Floats, common_level: float
) -> "rl.DefaultPortfolio":
    common = rl.SquareRootFactor(
        reversion=1, level=common_level, volatility=0.1, start=common_level
    )
    columns = {field: names[field].to_numpy() for field in FIELDS}
    return rl.DefaultPortfolio(
        common=common, contagion=contagion, names=list(names.index), **columns
    )


def free_draws(
    portfolio: Callable[[int], "rl.DefaultPortfolio"], counts: Iterable[int], draws: int, rng: Rng
) -> pd.DataFrame:
    """log P(at least k defaults in a year): a row per seed from 0 on, and a column per k."""
    rows = []
    for model in map(portfolio, range(draws)):
        problems = {k: model.count_at_least(k, horizon=1) for k in counts}
        rows.append(
            {
                k: rl.estimate(p, samples=600, polish=False, rng=rng).log_value
                for k, p in problems.items()
            }
        )
    return pd.DataFrame(rows)


def unexplained(logs: pd.DataFrame, anchors: pd.DataFrame) -> pd.Series:
    """Each column's standard deviation among draws that agree on the anchors, by regression."""
    design = np.column_stack([np.ones(len(anchors)), anchors])
    residuals = logs - design @ np.linalg.lstsq(design, logs, rcond=None)[0]
    freedom = len(design) - design.shape[1]
    return np.sqrt((residuals**2).sum() / freedom) if freedom >= 4 else logs.mean() * math.nan


def variance_noise(relative_variance: float, samples: float, *, power: float) -> float:
    """Relative standard error of a sample variance, if E[w⁴]/E[w²]² is (1 + v)**power.

    Samples understate the fourth moment of skewed weights, so it is modelled from the relative
    variance v. Lognormal weights have the power 4, and an indicator has the power 1.
    """
    if not 0 < relative_variance < math.inf:
        return math.nan
    square = 1 + relative_variance
    return square / relative_variance * math.sqrt((square**power - 1) / samples)


def trend(values: pd.Series) -> tuple[pd.Series, pd.Series]:
    """A parabola in the index through noisy values, and the factor by which it cuts their noise."""
    design = np.vander(values.index.to_numpy(float), min(3, len(values)))
    hat = design @ np.linalg.pinv(design)
    return pd.Series(hat @ values, values.index), pd.Series(np.sqrt(np.diag(hat)), values.index)


def stuck_clock_weights(names: int, rate: float, k: int, samples: int, rng: Rng) -> Floats:
    """Kim and Shkolnik's Algorithm 2 as printed, for names with one constant rate and T = 1.

    Its clock stays at 0, so each step lasts for τ_j instead of τ_j - τ_(j-1).
    """
    totals = rate * (names - np.arange(k))
    times = np.sort(rng.random((samples, k)), axis=1)
    return np.exp(-times @ totals) * totals.prod() / math.factorial(k)


if __name__ == "__main__":
    for path, table in reference_tables().items():
        files.write_csv(files.INPUTS / path, table)
