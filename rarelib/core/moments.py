"""A summary of a batch of weights that has a fixed size and merges exactly."""

import math
from dataclasses import dataclass

import numpy as np

from rarelib.core.kernels import Floats, Ints, inlined, kernel

TAIL_LENGTH = 200  # largest weights kept, for the shape of their tail
# The columns of `Moments.scores`; the last three are sums of powers of deviations from the mean.
HITS, ONES, LOG_UNIT, MEAN, SQUARES, CUBES, FOURTHS = range(7)


@dataclass(frozen=True)
class Moments:
    """Central moments of each score, in units of its largest weight so that nothing underflows."""

    samples: int
    scores: Floats  # a row per score
    pairs: Ints  # a row per ratio: the two scores whose covariance it needs
    cross: Floats  # for each pair, the sum of products of deviations
    tail: Floats  # a min-heap of the first score's largest log-weights, padded with -inf

    @classmethod
    def of(cls, log_weights: Floats, pairs: Ints) -> "Moments":
        """Summarise log-weights of shape (samples,) or (scores, samples), overwriting them."""
        logs = np.ascontiguousarray(np.atleast_2d(log_weights))
        scores, cross = np.zeros((len(logs), 7)), np.zeros(len(pairs))
        tail = np.full(TAIL_LENGTH, -np.inf)
        _keep_largest(tail, logs[0])
        if not _summarise(logs, pairs, scores, cross):
            raise ValueError(
                "the sampler returned a NaN or infinite weight; a miss has log-weight -inf"
            )
        return cls(logs.shape[1], scores, pairs, cross, tail)

    def __add__(self, other: "Moments") -> "Moments":
        scores, cross, tail = self.scores.copy(), self.cross.copy(), self.tail.copy()
        _merge(self.samples, scores, cross, other.samples, other.scores, other.cross, self.pairs)
        _keep_largest(tail, other.tail)
        return Moments(self.samples + other.samples, scores, self.pairs, cross, tail)


@kernel
def _summarise(logs: Floats, pairs: Ints, scores: Floats, cross: Floats) -> bool:
    """Two passes, so that a variance near 0 keeps its digits. False if a weight is not finite."""
    size = logs.shape[1]
    for score in range(logs.shape[0]):
        row, log_unit = logs[score], -math.inf
        for i in range(size):
            if not row[i] < math.inf:
                return False
            log_unit = max(log_unit, row[i])
        hits, ones, total = 0.0, 0.0, 0.0
        for i in range(size):
            if row[i] > -math.inf:
                hits += 1
                ones += row[i] == 0
                row[i] = math.exp(row[i] - log_unit)
                total += row[i]
            else:
                row[i] = 0.0
        mean, residue = total / size, 0.0
        for i in range(size):
            residue += row[i] - mean
        mean += residue / size  # the rounding of a long sum would pass for variance
        squares = cubes = fourths = 0.0
        for i in range(size):
            row[i] -= mean
            square = row[i] * row[i]
            squares += square
            cubes += square * row[i]
            fourths += square * square
        for column, moment in enumerate((hits, ones, log_unit, mean, squares, cubes, fourths)):
            scores[score, column] = moment
    for pair in range(pairs.shape[0]):
        for i in range(size):
            cross[pair] += logs[pairs[pair, 0], i] * logs[pairs[pair, 1], i]
    return True


@kernel
def _merge(
    n_a: int, a: Floats, cross_a: Floats, n_b: int, b: Floats, cross_b: Floats, pairs: Ints
) -> None:
    """Add b to a: the pairwise update of Chan, Golub and LeVeque, to the fourth moment."""
    p, q = n_a / (n_a + n_b), n_b / (n_a + n_b)
    between = n_a * q
    for pair in range(pairs.shape[0]):
        i, j = pairs[pair, 0], pairs[pair, 1]
        (a_i, b_i), (a_j, b_j) = _common_unit(a[i], b[i]), _common_unit(a[j], b[j])
        gaps = (b_i * b[i, MEAN] - a_i * a[i, MEAN]) * (b_j * b[j, MEAN] - a_j * a[j, MEAN])
        cross_a[pair] = a_i * a_j * cross_a[pair] + b_i * b_j * cross_b[pair] + between * gaps
    for score in range(a.shape[0]):
        x, y = a[score], b[score]
        s, t = _common_unit(x, y)
        gap = t * y[MEAN] - s * x[MEAN]
        x2, x3, x4 = s**2 * x[SQUARES], s**3 * x[CUBES], s**4 * x[FOURTHS]
        y2, y3, y4 = t**2 * y[SQUARES], t**3 * y[CUBES], t**4 * y[FOURTHS]
        x[HITS] += y[HITS]
        x[ONES] += y[ONES]
        x[LOG_UNIT] = max(x[LOG_UNIT], y[LOG_UNIT])
        x[MEAN] = s * x[MEAN] + q * gap
        x[SQUARES] = x2 + y2 + between * gap**2
        x[CUBES] = x3 + y3 + between * (p - q) * gap**3 + 3 * gap * (p * y2 - q * x2)
        x[FOURTHS] = x4 + y4 + between * (p * p - p * q + q * q) * gap**4
        x[FOURTHS] += 6 * gap**2 * (p * p * y2 + q * q * x2) + 4 * gap * (p * y3 - q * x3)


@inlined
def _common_unit(x: Floats, y: Floats) -> tuple[float, float]:
    """The factors that bring two scores to the larger of their units."""
    if x[LOG_UNIT] == y[LOG_UNIT]:  # also when neither has a hit
        return 1.0, 1.0
    factor = math.exp(-abs(x[LOG_UNIT] - y[LOG_UNIT]))
    return (1.0, factor) if x[LOG_UNIT] > y[LOG_UNIT] else (factor, 1.0)


@kernel
def _keep_largest(heap: Floats, values: Floats) -> None:
    for value in values:
        if value > heap[0]:
            node = 0
            while 2 * node + 1 < heap.size:
                child = 2 * node + 1
                if child + 1 < heap.size and heap[child + 1] < heap[child]:
                    child += 1
                if heap[child] >= value:
                    break
                heap[node], node = heap[child], child
            heap[node] = value
