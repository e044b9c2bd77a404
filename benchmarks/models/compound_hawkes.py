"""Karim, Laeven and Mandjes."""

import math
from dataclasses import replace

import rarelib as rl
from benchmarks.case import Case, Rival

MODEL = rl.CompoundHawkes(
    base_rates=[0.5, 0.5],
    decay=[2, 1.5],
    marks=[[0.5, 0.25], [0.3, 0.4]],
    claims=[[2, 2.5], [2.5, 3]],
)
RATES = [10, 12]


def cases() -> list[Case]:
    exceedance, ruin = MODEL.exceedance(RATES, horizon=100), MODEL.ruin(200, premium_rate=8)
    square = MODEL.twist_second_moment(RATES, horizon=100)
    variance = math.expm1(square.log_value - 2 * rl.exact(exceedance).log_value)
    twist = Rival("twist", relative_variance=variance)
    return [
        Case("Compound Hawkes exceedance, t = 100", exceedance, [twist], target=25, headline=True),
        Case("Compound Hawkes ruin, u = 200", ruin, [Rival("twist")], target=2),
    ]


def published() -> dict[str, rl.Problem]:
    constant = replace(MODEL, mark_law="constant")
    problems = {}
    for u in (1, 2, 5, 10, 20, 50, 100, 200):
        problems[f"u = {u}, constant marks"] = constant.ruin(u, premium_rate=8)
    for u in (1, 2, 3, 5, 10, 20, 30, 40, 50, 60, 70, 80, 100, 200, 300):
        problems[f"u = {u}"] = MODEL.ruin(u, premium_rate=8)
    for t in (1, 2, 3, 5, 10, 15, 20, 25, 30, 40, 50, 75, 100):
        problems[f"t = {t}"] = MODEL.exceedance(RATES, horizon=t)
    return problems
