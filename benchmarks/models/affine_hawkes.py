"""Zhang, Glynn, Giesecke and Blanchet (2009)."""

import math

import rarelib as rl
from benchmarks.case import Case, Rival

MODEL = rl.AffineHawkes(reversion=5, level=0.7, volatility=0.2, jump=1, start=0.7)


def cases() -> list[Case]:
    first, second = (MODEL.twist_moment(12001, horizon=10000, order=order) for order in (1, 2))
    twist = Rival("twist", relative_variance=math.expm1(second.log_value - 2 * first.log_value))
    problem = MODEL.count_at_least(12001, horizon=10000)
    return [Case("Hawkes count, t = 10000", problem, [twist], target=50, headline=True)]


def published() -> dict[str, rl.Problem]:
    horizons = (100, 200, 300, 400, 500, 700, 1000, 1400, 2000, 3500, 5000, 7500, 10000)
    return {f"t = {t}": MODEL.count_at_least(6 * t // 5 + 1, horizon=t) for t in horizons}
