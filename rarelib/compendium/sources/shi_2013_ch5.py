"""The networks of Shi's chapter 5, and its linear programme solved as it is printed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import integrate, optimize, stats

from rarelib.core.kernels import Floats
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
