"""Shi (2013), chapters 3 and 4."""

from scipy import stats

import rarelib as rl
from benchmarks.case import Case, Rival

SPLITTING = {
    f"{name}, b = {b:g}": rl.IidSum(law, terms).exceeds(b)
    for name, law, terms, thresholds in [
        ("4 Lomax(1.5)", stats.lomax(1.5), 4, (5e4, 1e5)),
        ("4 Weibull(0.2)", stats.weibull_min(0.2), 4, (1e6, 2e6)),
        ("4 Weibull(0.75)", stats.weibull_min(0.75), 4, (50, 55)),
        # Tables 3.2 and 3.3 state four terms, and were made with five.
        ("5 Weibull(0.2)", stats.weibull_min(0.2), 5, (1e6, 2e6)),
        ("5 Weibull(0.75)", stats.weibull_min(0.75), 5, (50, 55)),
    ]
    for b in thresholds
}
TWO_BANDS = {
    f"{terms} Lomax(0.5), b = {b:g}": rl.IidSum(stats.lomax(0.5), terms).exceeds(b)
    for terms, thresholds in [(4, (1e6, 1e12, 1e18)), (25, (1e6, 1e12, 1e18)), (2, (5, 20))]
    for b in thresholds
}
SIX_BANDS = {
    f"4 shifted Weibull(0.5), b = {b}": rl.IidSum(stats.weibull_min(0.5, -1, 0.25), 4).exceeds(b)
    for b in (150, 450, 750)
}


def cases() -> list[Case]:
    trees = [Rival("hfsr"), Rival("mhfs")]
    two = [Rival("sdis", {"probabilities": "dlw"}), Rival("sdis_ce")]
    six = [Rival("sdis_ce", {"mixture": mixture}) for mixture in ("square_root", "multi_band")]
    return [
        Case(name, problem, rivals, target, name == "4 Weibull(0.75), b = 55", seconds=0.5)
        for problems, rivals, target in [
            (SPLITTING, trees, 1000),
            (TWO_BANDS, two, 5),
            (SIX_BANDS, six, 5),
        ]
        for name, problem in problems.items()
    ]


def published() -> dict[str, rl.Problem]:
    return SPLITTING | TWO_BANDS | SIX_BANDS
