"""Summaries of an array of log-weights, by which a pilot judges a sampler. A miss is -inf."""

import math

import numpy as np

from rarelib.core.kernels import Floats


def log_mean(log_weights: Floats) -> float:
    return float(np.logaddexp.reduce(log_weights)) - math.log(log_weights.size)


def effective_samples(log_weights: Floats) -> float:
    """(sum of weights)² / sum of squares; 0 without hits."""
    if log_weights.max(initial=-math.inf) == -math.inf:
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def relative_variance(log_weights: Floats) -> float:
    """The variance over the squared mean; infinite without hits."""
    effective = effective_samples(log_weights)
    return max(log_weights.size / effective - 1, 0.0) if effective else math.inf


def log_complement(log_weights: Floats) -> Floats:
    """log(1 - weight), for the sampler of an opposite event whose weights stay well below 1.

    Where they need not, the engine must take the complement of their mean: see `OneMinus`.
    """
    # The lower bound keeps a weight of 1 - 1e-400 from passing for a plain hit.
    return np.log1p(-np.exp(np.clip(log_weights, -700, -1e-16)))
