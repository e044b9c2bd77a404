"""CountingProcess against the paper's Examples 1-4, other closed forms, and AffineHawkes."""

import math
import multiprocessing
import sys
import types
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numba
import numpy as np
import pytest
from agreement import assert_agree
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import rarelib as rl

METHODS = ("crude", "cis", "guided")
RATE = 2.0
TABLE = np.array([1.0])
OPTIONS = types.ModuleType("options")
OPTIONS.rate = 1.0

constant = rl.CountingProcess(lambda t, past: 2.0)
linear = rl.CountingProcess(lambda t, past: 10 * t)
births = rl.CountingProcess(lambda t, past: 1 + len(past))


def hawkes(level, jump, reversion):
    def intensity(t, past):
        excitement = 0.0
        for time in past:
            excitement += math.exp(-reversion * (t - time))
        return level + jump * excitement

    twin = rl.AffineHawkes(reversion=reversion, level=level, volatility=0, jump=jump, start=level)
    return rl.CountingProcess(intensity), twin


def kummer(k, mean):
    return mean**k / math.factorial(k) * special.hyp1f1(k, k + 1, -mean)


def compensator(function, **options):
    """The integral over [0, 1] before any event, and whether it was compiled."""
    run = rl.estimate(rl.CountingProcess(function).count_equal(0, horizon=1), samples=2, **options)
    return -run.log_value, run.details["compiled"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (constant.count_at_least(6, horizon=1.5), kummer(6, 3)),
        (linear.count_at_least(7, horizon=0.9), kummer(7, 4.05)),
        (constant.count_equal(6, horizon=1.5), stats.poisson.pmf(6, 3)),
        (linear.count_equal(5, horizon=0.9), stats.poisson.pmf(5, 4.05)),
    ],
    ids=["example 1", "example 2", "example 3", "example 4"],
)
def test_the_papers_examples(problem, truth, method):
    assert_agree(rl.estimate(problem, method=method, samples=50_000, rng=1), truth, precision=0.03)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 400), st.floats(1e-6, 1e3))
def test_cis_has_no_variance_in_example_3(k, horizon):
    logs = rl.log_weights(constant.count_equal(k, horizon=horizon), method="cis", samples=3, rng=1)
    np.testing.assert_allclose(logs, stats.poisson.logpmf(k, 2 * horizon), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_hawkes_matches_the_affine_model(method):
    model, twin = hawkes(0.7, 1, 2)
    six, seven = (rl.exact(twin.count_at_least(k, horizon=2)).value for k in (6, 7))
    for problem, truth in [
        (model.count_at_least(6, horizon=2), six),
        (model.count_equal(6, horizon=2), six - seven),
    ]:
        assert_agree(rl.estimate(problem, method=method, samples=40_000, rng=1), truth)


@pytest.mark.parametrize(
    ("parameters", "k", "horizon"),
    [((0.7, 1, 5), 25, 5), ((1, 5e5, 1e6), 8, 1), ((1e-6, 0.8, 1), 15, 20), ((1, 0.5, 1), 5, 10)],
    ids=["rare", "fast kernel", "tiny baseline", "not rare"],
)
def test_auto_on_hawkes_processes(parameters, k, horizon):
    model, twin = hawkes(*parameters)
    run = rl.estimate(model.count_at_least(k, horizon=horizon), samples=3000, rng=1)
    assert_agree(run, rl.exact(twin.count_at_least(k, horizon=horizon)), precision=0.02)
    assert not run.warnings


@pytest.mark.parametrize("method", ["crude", "guided"])
@pytest.mark.parametrize(
    ("function", "k", "truth"),
    [
        (lambda t, past: math.floor(5 * t), 4, stats.poisson.sf(3, 2)),
        (lambda t, past: 1 + (500.0 if 0.4 < t < 0.402 else 0), 3, stats.poisson.sf(2, 2)),
        (lambda t, past: 1 / math.sqrt(t), 4, stats.poisson.sf(3, 2)),
        (
            lambda t, past: 0.0 if len(past) and t - past[-1] < 0.2 else 6.0,
            4,
            stats.gamma.cdf(0.4, 4, scale=1 / 6),
        ),
        # Negative from the seventh event on, which never comes.
        (lambda t, past: 6 - len(past), 5, stats.binom.sf(4, 6, 1 - 1 / math.e)),
    ],
    ids=["stairs", "pulse", "singular", "dead time", "deaths"],
)
def test_rough_intensities(function, k, truth, method):
    problem = rl.CountingProcess(function).count_at_least(k, horizon=1)
    assert_agree(rl.estimate(problem, method=method, samples=8000, rng=1), truth, precision=0.03)


def test_the_compensator_of_jumps_and_kinks_meets_its_tolerance():
    # A weight is the chance of no event times the rate at the event, which is 1 or 3.
    steps = rl.CountingProcess(lambda t, past: 1.0 if int(7 * t) % 2 else 3.0)
    for tolerance in (1e-5, 1e-10):
        problem = steps.count_equal(1, horizon=1)
        logs = rl.log_weights(problem, method="cis", samples=500, rng=1, tolerance=tolerance)
        errors = np.minimum(abs(logs + 15 / 7), abs(logs + 15 / 7 - math.log(3)))
        assert errors.max() < 5 * tolerance
    kink = rl.CountingProcess(lambda t, past: abs(t - 1 / 3))
    assert rl.exact(kink.count_equal(0, horizon=1)).log_value == pytest.approx(-5 / 18, abs=1e-12)
    assert rl.exact(kink.count_at_least(1, horizon=1)).value == pytest.approx(1 - math.exp(-5 / 18))


def test_cis_warns_of_pulses():
    pulse = rl.CountingProcess(lambda t, past: 1 + (500.0 if 0.4 < t < 0.402 else 0))
    run = rl.estimate(pulse.count_at_least(10, horizon=1), method="cis", samples=200, rng=1)
    assert "narrow pulses" in run.warnings[0]


@pytest.mark.parametrize(
    ("problem", "log_truth"),
    [
        (births.count_at_least(20, horizon=0.5), 20 * math.log1p(-math.exp(-0.5))),
        (births.count_at_least(2, horizon=2), 2 * math.log1p(-math.exp(-2))),
        (linear.count_equal(10, horizon=6), stats.poisson.logpmf(10, 180)),
        (linear.count_equal(40, horizon=1e-8), stats.poisson.logpmf(40, 5e-16)),
        (constant.count_at_least(12, horizon=1), stats.poisson.logsf(11, 2)),
        (constant.count_at_least(5, horizon=10), stats.poisson.logsf(4, 20)),  # all but certain
    ],
)
def test_auto_covers(problem, log_truth):
    runs = [rl.estimate(problem, samples=1000, rng=seed, workers=1) for seed in range(30)]
    errors = np.array([math.expm1(run.log_value - log_truth) for run in runs])
    stated = np.array([run.rel_error for run in runs])
    assert stated.max() < 0.05
    assert np.sum(abs(errors) > 1.96 * stated) <= 7
    assert abs(errors.mean()) < 4 * stated.mean() / math.sqrt(30)


@pytest.mark.parametrize(("k", "horizon"), [(30, 6), (20, 7), (100, 7), (10, 9)])
def test_a_likely_count_can_fall_short_by_starting_late(k, horizon):
    problem = rl.CountingProcess(lambda t, past: 1 + len(past)).count_at_least(k, horizon=horizon)
    assert_agree(rl.estimate(problem, samples=5000, rng=1), (-math.expm1(-horizon)) ** k)


class Births:
    def __init__(self, base):
        self.base = base

    def __call__(self, t, past):
        return self.base + len(past)


@pytest.mark.parametrize("method", METHODS)
def test_python_and_compiled_agree(method):
    slow, fast = (
        rl.estimate(model.count_at_least(3, horizon=1), method=method, samples=2000, rng=1)
        for model in (rl.CountingProcess(Births(1)), births)
    )
    assert fast.details["compiled"]
    assert "plain functions" in slow.details["not_compiled_because"]
    for run in (slow, fast):
        assert_agree(run, (1 - 1 / math.e) ** 3)


def test_all_kinds_of_callables():
    options, notebook = {"rate": 3.0}, {}
    exec("rate = 3\ndef f(t, past): return rate", notebook)
    assert compensator(notebook["f"]) == (pytest.approx(3), True)
    assert compensator(numba.njit(lambda t, past: 3)) == (pytest.approx(3), True)
    assert compensator(lambda t, past, rate=3: rate) == (pytest.approx(3), True)
    assert compensator(lambda t, past: options["rate"]) == (pytest.approx(3), False)
    assert compensator(partial(lambda a, t, past: a, 3)) == (pytest.approx(3), False)
    # Compiled, an integer to a negative power is 0.
    assert compensator(lambda t, past: 2 ** (len(past) - 1)) == (pytest.approx(0.5), False)


def test_changed_globals_are_seen(monkeypatch):
    factor = 1.0

    def intensity(t, past):  # only after t = 0.9999, where no comparison with Python looks
        return RATE * TABLE[0] * OPTIONS.rate * factor * 1e4 * (t > 0.9999)

    assert compensator(intensity) == (pytest.approx(2), True)
    monkeypatch.setattr(sys.modules[__name__], "RATE", 3.0)
    assert compensator(intensity) == (pytest.approx(3), True)
    TABLE[0] = 2
    assert compensator(intensity) == (pytest.approx(6), True)
    monkeypatch.setattr(OPTIONS, "rate", 2.0)
    assert compensator(intensity) == (pytest.approx(12), True)
    factor = 0.5
    assert compensator(intensity) == (pytest.approx(6), True)
    TABLE[0] = 1


def test_digits_survive_threads_and_processes():
    options = {"base": 1}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for model in (births, rl.CountingProcess(lambda t, past: options["base"] + RATE * t)):
            for method in METHODS:
                run = partial(rl.estimate, model.count_equal(2, horizon=1), samples=300, rng=1)
                places = [{"workers": 1}, {"workers": 2}, {"executor": pool}]
                assert len({run(method=method, **place).log_value for place in places}) == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda t, past: 5 - 8 * t, ValueError, "finite and at least 0, got -.* at t="),
        (lambda t, past: math.nan if len(past) > 4 else 9.0, ValueError, "got nan"),
        (lambda t, past: math.inf, ValueError, "got inf"),
        (lambda t, past: past[-1], IndexError, "out of bounds"),
        (lambda t, past: None, TypeError, "must return one number"),
        (lambda t, past: np.exp(past - t), TypeError, "must return one number"),
        (lambda t, past: np.random.default_rng().random(), ValueError, "must not be random"),
        (lambda t, past: past.fill(0) or 9.0, ValueError, "read-only"),
        (Births(-1), ValueError, "got -1"),
    ],
)
def test_a_bad_intensity_is_a_clear_error(function, error, message, method):
    problem = rl.CountingProcess(function).count_at_least(7, horizon=1)
    with pytest.raises(error, match=message):
        rl.estimate(problem, method=method, samples=500, rng=1)


def test_bad_arguments_are_named():
    for function in (3.0, lambda t: t):
        with pytest.raises(TypeError, match="intensity must be a function"):
            rl.CountingProcess(function)
    with pytest.raises(ValueError, match="k must be at most"):
        births.count_equal(10**6, horizon=1)
    with pytest.raises(ValueError, match="horizon must be at least 0"):
        births.count_at_least(1, horizon=-1)
    for setting in ("tolerance", "panels"):
        with pytest.raises(ValueError, match=f"{setting} must be at least"):
            rl.estimate(births.count_at_least(2, horizon=1), **{setting: 0})
    with pytest.raises(rl.NoExactSolution, match="rl.estimate"):
        rl.exact(births.count_at_least(2, horizon=1))


def test_certain_and_impossible_events():
    assert rl.estimate(births.count_at_least(0, horizon=1)).value == 1
    assert rl.estimate(births.count_equal(0, horizon=0)).value == 1
    assert rl.estimate(births.count_equal(2, horizon=0)).value == 0
    capped = rl.CountingProcess(lambda t, past: 2 - len(past)).count_at_least(5, horizon=1)
    for method in METHODS:
        run = rl.estimate(capped, method=method, samples=100, rng=1)
        assert run.value == 0
        assert "No hits" in run.warnings[0]
