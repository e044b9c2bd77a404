"""The networks of Shi's chapter 5, and second opinions that share no code with the model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import integrate, optimize, stats

from rarelib.core.kernels import Floats, Ints, Rng
from rarelib.models.reinsurance_network import ReinsuranceNetwork

EXAMPLE_CLAIMS = [[50], [80]]


def star(
    indices: Sequence[float],
    b: float,
    *,
    claim_rates: Sequence[float] = (4, 8, 16),
    common_loadings: Sequence[float] = (0.8, 0.4, 0.2),
    own_loadings: Sequence[float] = (1, 1, 1),
    scale: float = 100,
    reserve_shares: Sequence[float] = (0.8, 0.4, 0.2),
    reinsurer_share: float = 0.6,
    deductible: float = 0,
    safety_loading: float = 0.5,
) -> ReinsuranceNetwork:
    """The network of section 5.5. `indices` holds the common factor's tail index, then the rest.

    Each company's premium is its mean share of the claims, times 1 + `safety_loading`.
    """
    if min(indices) <= 1:
        raise ValueError(f"premiums need a finite mean, so tail indices above 1, got {indices}")
    common, *own = indices
    parts = [
        [(common, gamma * scale), (index, beta * scale)]
        for index, gamma, beta in zip(own, common_loadings, own_loadings, strict=True)
    ]
    mean = np.array([sum(size / (index - 1) for index, size in part) for part in parts])
    excess = np.array([_mean_excess(z, y, deductible) for z, y in parts])
    loaded = (1 + safety_loading) * np.asarray(claim_rates)
    return ReinsuranceNetwork(
        claim_rates=claim_rates,
        common_factors=[stats.lomax(common, scale=scale)],
        own_factors=[stats.lomax(index, scale=scale) for index in own],
        common_loadings=np.reshape(common_loadings, (-1, 1)),
        own_loadings=own_loadings,
        insurer_reserves=b * np.asarray(reserve_shares),
        reinsurer_reserves=[b * reinsurer_share * sum(reserve_shares)],
        insurer_premiums=loaded * (mean - excess),
        reinsurer_premiums=[loaded @ excess],
        cession=np.ones((len(own), 1)),
        deductibles=deductible,
    )


def _mean_excess(first: tuple[float, float], second: tuple[float, float], level: float) -> float:
    """E max(X + Y - level, 0) for Lomax variables, each given by its tail index and scale."""

    def excess(index: float, scale: float, level: float) -> float:
        return scale / (index - 1) * (1 + level / scale) ** (1 - index) if scale else 0.0

    index, scale = first
    if scale == 0:
        return excess(*second, level)
    top = index * math.log1p(level / scale)  # X passes the level with chance exp(-top)
    below, _ = integrate.quad(
        lambda e: math.exp(-e) * excess(*second, level - scale * math.expm1(e / index)), 0, top
    )
    return float(below + excess(*first, level) + math.exp(-top) * excess(*second, 0))


def example(**changes: Any) -> ReinsuranceNetwork:
    """Figure 5.2, recovered from (5.8) and (5.9), with one claim for each insurer."""
    contracts = {
        "insurer_reserves": [45, 55],
        "reinsurer_reserves": [10, 25],
        "cession": [[0, 1], [1, 0]],
        "deductibles": [[0, 30], [40, 0]],
        "retrocession": [[0, 0.5], [0.5, 0]],
    }
    return _with_plain_claims(contracts | changes)


def spiral() -> ReinsuranceNetwork:
    """What the text says of Figure 5.1: several reinsurers for each insurer, and a cycle."""
    return _with_plain_claims(
        {
            "insurer_reserves": [40, 30, 50, 20],
            "reinsurer_reserves": [60, 50, 70],
            "cession": [[0.7, 0.3, 0], [0.5, 0.5, 0], [0, 0.4, 0.6], [0, 0.2, 0.8]],
            "deductibles": 5,
            "retrocession": [[0, 0.3, 0], [0, 0, 0.25], [0.2, 0, 0]],
        }
    )


def _with_plain_claims(contracts: dict[str, Any]) -> ReinsuranceNetwork:
    insurers, reinsurers = np.shape(contracts["cession"])
    plain: dict[str, Any] = {
        "claim_rates": [1] * insurers,
        "common_factors": [],
        "own_factors": [stats.lomax(3)] * insurers,
        "common_loadings": [],
        "own_loadings": [1] * insurers,
        "insurer_premiums": [0] * insurers,
        "reinsurer_premiums": [0] * reinsurers,
    }
    return ReinsuranceNetwork(**plain | contracts)


def constraints(model: ReinsuranceNetwork, claims: Any) -> tuple[Floats, Floats]:
    """(I) and (II) of (5.5) as: reserves after = balances - spill @ the reinsurers' deficits."""
    ceded = np.array(
        [
            shares * np.maximum(np.reshape(sizes, (-1, 1)) - deductibles, 0).sum(axis=0)
            for sizes, shares, deductibles in zip(
                claims, model.cession, model.deductibles, strict=True
            )
        ]
    )
    placed = ceded.sum(axis=0)[:, None] * model.retrocession
    held = placed.sum(axis=0)
    retained = [np.sum(sizes) for sizes in claims] - ceded.sum(axis=1)
    balances = np.concatenate(
        [
            model.insurer_reserves + model.insurer_premiums - retained,
            model.reinsurer_reserves + model.reinsurer_premiums - held,
        ]
    )
    per_unit = np.divide(1, held, out=np.zeros(held.size), where=held > 0)
    between = (placed - np.diag(np.diag(placed))) * per_unit
    netted = between - model.netting * np.diag(between.sum(axis=0))
    return balances, np.vstack([ceded * np.diag(model.retrocession) * per_unit, netted])


def solve_programme(model: ReinsuranceNetwork, claims: Any, xi: float = 1.0) -> Floats | None:
    """The signed reserves at the optimum of (5.5) by HiGHS, insurers first; None if infeasible."""
    balances, spill = constraints(model, claims)
    companies, reinsurers = spill.shape
    insurers, unit = companies - reinsurers, np.eye(companies)
    deficits = np.hstack([np.zeros((companies, insurers)), spill]) - unit
    costs = np.repeat([0, 1, xi], [companies, insurers, reinsurers])
    best = optimize.linprog(costs, A_eq=np.hstack([unit, deficits]), b_eq=balances, method="highs")
    return best.x[:companies] - best.x[companies:] if best.success else None


def simulate_star(
    model: ReinsuranceNetwork, target: Sequence[int], periods: int, samples: int, rng: Rng
) -> dict[str, tuple[float, float]]:
    """q and D of a star, each with its standard error, where own factors cause the failure.

    Each factor may have one of its draws replaced from a fixed, broad law around the reserves at
    stake: usually if it belongs to a target insurer, and otherwise now and then.
    The error is NaN if fewer than 30 paths carry the estimate.
    """
    sizes = np.diff([*range(0, samples, 2000), samples])
    scores = np.hstack([_star_scores(model, target, (size, periods), rng) for size in sizes])
    means, errors = scores.mean(axis=1), scores.std(axis=1) / math.sqrt(samples)
    errors[~(means > math.sqrt(30) * errors)] = math.nan
    return {"q": (means[0], errors[0]), "D": (means[1], errors[1])}


def _star_scores(
    model: ReinsuranceNetwork, target: Sequence[int], shape: tuple[int, int], rng: Rng
) -> Floats:
    size, periods = shape
    gammas, cushion = model.common_loadings[:, 0], model.reinsurer_reserves[0]
    with np.errstate(divide="ignore", invalid="ignore"):  # a loading of 0 leaves no threshold
        flows = gammas * model.claim_rates
        needed = cushion / flows.sum() + (model.insurer_reserves / flows)[target].max()
        at_stake = (model.insurer_reserves[:, None] + [cushion, 0]) / model.own_loadings[:, None]
    common, weight = _lifted(model.common_factors[0], np.full(size, periods), [needed], 0.1, rng)
    gross, excess = np.zeros((2, len(model.claim_rates), size, periods))
    for i, law in enumerate(model.own_factors):
        counts = rng.poisson(model.claim_rates[i], shape)
        cell = np.repeat(np.arange(counts.size), counts.ravel())  # each claim's path and period
        own, ratio = _lifted(law, counts.sum(axis=1), at_stake[i], 0.9 if i in target else 0.1, rng)
        claims, weight = gammas[i] * common[cell] + model.own_loadings[i] * own, weight * ratio
        ceded = np.maximum(claims - model.deductibles[i, 0], 0)
        gross[i], excess[i] = (
            np.bincount(cell, x, counts.size).reshape(shape) for x in (claims, ceded)
        )

    # The recursions (5.24) to (5.26), stopped when the last of the target fails.
    reserves = np.outer(model.insurer_reserves, np.ones(size))
    cover, running = np.full(size, model.reinsurer_reserves[0]), np.full(size, True)
    for n in range(periods):
        standing = (reserves > 0) & running
        ceded = excess[:, :, n] * standing * (cover > 0)
        cover += (cover > 0) * model.reinsurer_premiums[0] - ceded.sum(axis=0)
        unpaid = np.maximum(-cover, 0) * (ceded / np.maximum(ceded.sum(axis=0), 1e-300))
        reserves += standing * (model.insurer_premiums[:, None] - gross[:, :, n] + ceded - unpaid)
        running &= (reserves[target] > 0).any(axis=0)
    return weight * ~running * np.array([np.ones(size), np.maximum(-reserves, 0).sum(axis=0)])


def _lifted(law: Any, counts: Ints, sizes: Any, chance: float, rng: Rng) -> tuple[Floats, Floats]:
    """Each path's draws, of which one is near one of `sizes` with `chance`; and its weight."""
    path = np.repeat(np.arange(counts.size), counts)
    levels = rng.standard_exponential(path.size)  # minus the log of the tail
    centres = np.clip(np.nan_to_num(-law.logsf(sizes)), 0, 300)
    lifted = np.flatnonzero((rng.random(counts.size) < chance) & (counts > 0))
    left, right = rng.standard_exponential((2, lifted.size))
    chosen = counts.cumsum()[lifted] - 1 - rng.integers(counts[lifted])
    levels[chosen] = rng.choice(centres, lifted.size) + 2 * right - left
    gap = levels - centres[:, None]
    ratios = np.exp(levels + np.minimum(gap, -gap / 2)).mean(axis=0) / 3
    mean_ratio = np.divide(
        np.bincount(path, ratios, counts.size), counts, out=np.ones(counts.size), where=counts > 0
    )
    weights = 1 / (1 - chance + chance * mean_ratio)
    weights[path[levels < 0]] = 0
    return law.kwds["scale"] * np.expm1(np.maximum(levels, 0) / law.args[0]), weights


def holm_limits(scores: Sequence[float], level: float = 0.05) -> Floats:
    """For each z-score of a family, the limit that Holm's step-down test holds it to."""
    sizes = np.abs(np.asarray(scores, float))
    order = np.argsort(-sizes)
    steps = stats.norm.isf(level / 2 / np.arange(sizes.size, 0, -1))
    limits = np.empty(sizes.size)
    for rank, k in enumerate(order):
        limits[order[rank:]] = steps[rank]
        if not sizes[k] > steps[rank]:  # the test stops here, and the rest share this limit
            break
    return limits
