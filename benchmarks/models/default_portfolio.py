"""Kim and Shkolnik (2021), section 5.1, and Giesecke and Shkolnik (2011)."""

import rarelib as rl
from benchmarks.case import Case, Rival
from rarelib.compendium.sources.default_portfolios import giesecke_portfolio, kim_portfolio


def cases() -> list[Case]:
    # Both rivals have skewed weights. A short run understates their variance, and so the ratio.
    network = kim_portfolio().count_at_least(20, horizon=1)
    contagious = giesecke_portfolio("II").count_at_least(66, horizon=1)
    return [
        Case("Defaults, k = 20", network, [Rival("cis")], target=500, headline=True, seconds=3),
        Case("Portfolio II, k = 66", contagious, [Rival("shift")], target=20, seconds=3),
    ]


def published() -> dict[str, rl.Problem]:
    rows = {
        "network": (kim_portfolio(), range(5, 25)),
        "Portfolio I": (giesecke_portfolio("I"), range(2, 37, 2)),
        "Portfolio II": (giesecke_portfolio("II"), range(32, 67, 2)),
    }
    return {
        f"{name}, k = {k}": model.count_at_least(k, horizon=1)
        for name, (model, counts) in rows.items()
        for k in counts
    }
