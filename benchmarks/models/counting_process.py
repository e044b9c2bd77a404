"""Kim and Shkolnik (2021), Example 2. The paper prints no number for it."""

from scipy import special

import rarelib as rl
from benchmarks.case import Case, Rival

K, SLOPE = 25, 10


def cases() -> list[Case]:
    problem = rl.CountingProcess(lambda t, past_times: SLOPE * t).count_at_least(K, horizon=1)
    # The paper's change of variables gives the second moment of its weight as well as the first.
    first = special.hyp1f1(K, K + 1, -SLOPE / 2) / 2**K
    second = special.hyp1f1(1.5 * K, 1.5 * K + 1, -SLOPE) / 3**K
    cis = Rival("cis", relative_variance=second / first**2 - 1)
    return [Case("Intensity 10t, k = 25", problem, [cis], target=10, headline=True)]


def published() -> dict[str, rl.Problem]:
    return {"Example 2": cases()[0].problem}
