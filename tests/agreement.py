"""The statistical assertions that every model's tests share."""

import math

import rarelib as rl

Z = 4  # one sound comparison in 16,000 fails


def assert_agree(result, truth, *, precision=0.05):
    """Within Z standard errors, which are small enough for that to mean something.

    `truth` is a number or another Estimate.
    """
    known = not isinstance(truth, rl.Estimate)
    log_truth = math.log(truth) if known else truth.log_value
    error = math.hypot(result.rel_error, 0 if known else truth.rel_error)
    assert error <= precision, f"too noisy to test anything: {result} against {truth}"
    gap = abs(math.expm1(result.log_value - log_truth))
    assert gap <= Z * error + 1e-12, f"{result} is {gap:.2g} (relative) away from {truth}"
