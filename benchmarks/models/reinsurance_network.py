"""Shi (2013), chapter 5."""

import rarelib as rl
from benchmarks.case import Case, Rival
from rarelib.compendium.sources.shi_2013_ch5 import star

# Each scenario's tail indices, and the powers of ten that b takes.
SCENARIOS = {
    1: ((2.1, 4.9, 5.2, 6.3), (7, 8, 9)),
    2: ((6.1, 3.9, 2.2, 3.3), (5, 6, 7)),
    3: ((3.4, 2.1, 2.8, 2.3), (6, 7, 8)),
}
TARGETS = {"{3}": [2], "{2,3}": [1, 2]}
# The plain sampler, and the one of Table 5.4 that seldom tilts the factors off the best route.
RIVALS = [Rival("sdis"), Rival("sdis", {"off_route": 0.01})]


def cases() -> list[Case]:
    return [
        Case(
            f"Reinsurance, scenario {number}, A = {name}",
            star(indices, 10.0 ** powers[-1]).failure(insurers, horizon=12),
            RIVALS,
            target=50,
            headline=(number, name) == (2, "{3}"),
        )
        for number, (indices, powers) in SCENARIOS.items()
        for name, insurers in TARGETS.items()
    ]


def published() -> dict[str, rl.Problem]:
    return {
        f"scenario {number}, A = {name}, b = 1e{power}": model.failure(insurers, horizon=12)
        for number, (indices, powers) in SCENARIOS.items()
        for power in powers
        for model in [star(indices, 10.0**power)]
        for name, insurers in TARGETS.items()
    }
