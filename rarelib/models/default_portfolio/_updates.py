"""One round of cross-entropy: a step towards the guide most likely to draw the weighted paths.

The likelihood splits into the clocks, the pulls and the tilts. Each is fitted at a few knots, from
the steps around them. Sums are in effective paths, so that a unit ridge is a weak prior.
"""

import numpy as np
from scipy import optimize

from rarelib.core.kernels import Floats
from rarelib.models.default_portfolio._guide import (
    EXPOSURES,
    HURRY,
    LULL,
    LULLED,
    PULLS,
    SHARES,
    SURPRISE,
    Guide,
)
from rarelib.models.default_portfolio._guided import Paths

MAX_HURRY = 1.3  # from 4/3 on, paths that finish late would give the weight no fourth moment
LEAST_LULLS = 0.05  # per path
SIGNIFICANT = 3.5  # standard errors, for a name to get a tilt beyond what its traits explain


def hats(places: Floats, knots: int) -> Floats:
    """[knot, step]: the weights of linear interpolation."""
    return np.maximum(1 - np.abs(places - np.arange(knots)[:, None]), 0)


def improved(guide: Guide, paths: Paths, weights: Floats, traits: Floats) -> Guide:
    """`traits` is [knot, trait, name]: what a name's tilt may depend on."""
    effective = 1 / (weights @ weights)
    used = weights > 1e-6 * weights.max()
    if used.mean() < 0.9:
        paths, weights = Paths(*(part[used] for part in paths)), weights[used]
    weights = weights * effective
    around = hats(guide.places, len(traits))
    notes = np.nan_to_num(paths.notes.transpose(1, 2, 0), posinf=0.0)
    means = around @ (notes @ weights)
    products = np.tensordot(around, (notes * weights) @ notes.transpose(0, 2, 1), 1)

    clock, pull = slice(SHARES, SHARES + 3), slice(PULLS, PULLS + 2)
    hurry = around @ guide.clocks[:, HURRY] / around.sum(axis=1)
    factors = [
        _clock_factors(mean[clock], mean[EXPOSURES : EXPOSURES + 3], product[clock, clock], room)
        for mean, product, room in zip(means, products, MAX_HURRY / (hurry + 1e-300), strict=True)
    ]
    clocks = guide.clocks.copy()
    clocks[:, :LULL] *= around.T @ np.array(factors)
    clocks[:, HURRY] = np.minimum(clocks[:, HURRY], MAX_HURRY)
    lulls = means[:, LULLED] / (effective * around.sum(axis=1))
    clocks[:, LULL] = np.clip(around.T @ lulls, LEAST_LULLS / len(clocks), 0.9)
    moves = np.linalg.solve(products[:, pull, pull] + np.eye(2), products[:, pull, SURPRISE, None])
    pulls = guide.pulls + around.T @ moves[..., 0]

    tilts = guide.tilts.copy()
    change = _tilt_changes(paths, weights, around, traits)
    tilts[:-1] = np.clip(tilts[:-1] * np.exp(change), 1e-100, 1e100)
    return guide._replace(clocks=clocks, pulls=pulls, tilts=tilts)


def _clock_factors(shares: Floats, exposures: Floats, information: Floats, room: float) -> Floats:
    """By how much to multiply each clock: Newton's step, or EM's while that is far off."""
    ratio = (shares + 1) / (exposures + 1)
    if np.abs(np.log(ratio)).max() > 0.5:
        return ratio
    root = np.linalg.cholesky(information + np.eye(3))
    bounds = (-0.6, [1.5, min(1.5, max(room - 1, 0)), 1.5])
    target = np.linalg.solve(root, shares - exposures)
    return 1 + optimize.lsq_linear(root.T, target, bounds, method="bvls").x


def _tilt_changes(paths: Paths, weights: Floats, around: Floats, traits: Floats) -> Floats:
    """[knot, name]: a Poisson regression of the picks on the traits, and clear exceptions."""
    knots, _, names = traits.shape
    expected = np.tensordot(weights, paths.chances, 1)[:knots]
    picked, variance = np.zeros((2, around.shape[1], names + 1))
    for step, who in enumerate(paths.who.T):
        picked[step] = np.bincount(who + 1, weights, names + 1)
        variance[step] = np.bincount(who + 1, weights**2, names + 1)
    picked, variance = around @ picked[:, 1:], around**2 @ variance[:, 1:]

    centred = traits - traits.mean(axis=2, keepdims=True)
    scale = centred.std(axis=2, keepdims=True) + 1e-9 * np.abs(traits).max(axis=2, keepdims=True)
    design = np.concatenate([np.ones((knots, 1, names)), centred / (scale + 1e-300)], axis=1)
    ridge = np.eye(design.shape[1])
    coefficients, change = np.zeros((*design.shape[:2], 1)), np.zeros((knots, names))
    for _ in range(12):
        fitted = expected * np.exp(change)
        curvature = (design * fitted[:, None]) @ design.transpose(0, 2, 1) + ridge
        step = np.linalg.solve(curvature, design @ (picked - fitted)[..., None] - coefficients)
        longest = np.abs((step * design).sum(axis=1)).max(axis=1)
        coefficients += step / np.maximum(longest / 2, 1)[:, None, None]
        change = (coefficients * design).sum(axis=1)
        if longest.max() < 0.01:
            break

    fitted = expected * np.exp(change)
    clear = (picked - fitted) ** 2 > SIGNIFICANT**2 * np.maximum(variance, fitted)
    ratio = np.where(picked > fitted, picked / (fitted + 1e-30), (picked + 1) / (fitted + 1))
    return change + np.where(clear, np.log(ratio), 0)
