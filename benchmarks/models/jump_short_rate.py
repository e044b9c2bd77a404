"""Kim and Shkolnik (2021), section 5.2."""

import rarelib as rl
from benchmarks.case import Case, Rival

MODEL = rl.JumpShortRate(
    reversion=0.1,
    level=0.08,
    volatility=0.05,
    start=0.05,
    jump_rate=1,
    jump_rate_slope=5,
    jump_pull=1,
    jump_volatility=1,
    proportional_jumps=True,
)


def cases() -> list[Case]:
    return [Case("3-year bond", MODEL.bond_price(3), [Rival("cis")], target=10, headline=True)]


def published() -> dict[str, rl.Problem]:
    days = (1 / 24, 1, 7, 30, 3 * 365)
    return {f"{each:.3g} days": MODEL.bond_price(each / 365) for each in days}
