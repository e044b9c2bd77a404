"""CompoundHawkes against closed forms, its solvers, plain simulation and AffineHawkes."""

import math
import pickle

import numpy as np
import pytest
from agreement import assert_agree
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rarelib as rl
from rarelib.compendium.sources.karim_laeven_mandjes import experiments, stopping_time
from rarelib.core.problem import Pilot

PAPER = dict(
    base_rates=[0.5, 0.5],
    decay=[2, 1.5],
    marks=[[0.5, 0.25], [0.3, 0.4]],
    claims=[[2, 2.5], [2.5, 3]],
)
# Three types, two outputs, zeros everywhere and no symmetry: a transposition changes every value.
LOPSIDED = dict(
    base_rates=[0.8, 0, 0.2],
    decay=[3, 0.7, 1.5],
    marks=[[0.6, 0, 1.2], [0.35, 0.1, 0], [0, 0.9, 0.2]],
    claims=[[1, 0, 3], [0.5, 2, 0]],
)
LAWS = ["exponential", "constant"]


def paper(**changes):
    return rl.CompoundHawkes(**PAPER | changes)


def one_type(base=1.0, decay=2.0, mark=0.8, claim=1.5, law="constant"):
    return rl.CompoundHawkes(
        base_rates=[base], decay=[decay], marks=[[mark]], claims=[[claim]], mark_law=law
    )


def run(problem, method="auto", samples=10_000, **settings):
    return rl.estimate(problem, method=method, samples=samples, rng=1, workers=1, **settings)


def test_large_deviation_constants_match_the_paper():
    model = paper()
    assert model.mean_rates == pytest.approx([3.90, 4.76], abs=0.005)
    assert model.lundberg_root(8) == pytest.approx(0.082, abs=0.0005)
    assert paper(mark_law="constant").lundberg_root(8) == pytest.approx(0.097, abs=0.0005)
    assert model.rate_function([10, 12]) == pytest.approx(0.276, abs=0.0005)
    assert model.twist([10, 12]).theta == pytest.approx([0.0376, 0.0256], abs=0.0001)


def test_rows_are_the_affected_in_both_matrices():
    # Type 0 begets type 1 with the branching ratio 3/4, and only type 1 costs anything.
    model = rl.CompoundHawkes(
        base_rates=[2, 0], decay=[1, 4], marks=[[0, 0], [3, 0]], claims=[[0, 10]]
    )
    assert model.event_rates == pytest.approx([2, 1.5])
    assert model.mean_rates == pytest.approx([15])
    assert model.spectral_radius == 0


@given(st.floats(0.1, 6), st.floats(0.1, 6), st.sampled_from(LAWS))
def test_the_twist_meets_the_optimality_conditions(first, second, law):
    model = rl.CompoundHawkes(**LOPSIDED, mark_law=law)
    rates = model.mean_rates * [first, second]
    theta, _, cumulant = model.twist(rates)
    assert cumulant == pytest.approx(model.cumulant(theta), abs=1e-12)
    for k, nudge in enumerate(1e-7 * np.eye(2)):
        slope = (model.cumulant(theta + nudge) - model.cumulant(theta - nudge)) / 2e-7
        if theta[k] > 0:
            assert slope == pytest.approx(rates[k], rel=1e-4)
        else:
            assert slope >= rates[k] * (1 - 1e-4)


def test_a_slack_constraint_costs_nothing_in_the_long_run():
    model = paper()
    assert model.twist([10, 1]).theta[1] == 0
    assert model.rate_function([10, 1]) == pytest.approx(model.rate_function([10, 0]))
    assert model.rate_function([1, 1]) == 0
    assert model.cumulant([0.09, 0]) == math.inf


@pytest.mark.parametrize("method", ["crude", "twist", "auto"])
def test_cramer_lundberg_formula(method):
    model, loading = one_type(mark=0), 2.4 / 1.5
    problem = model.ruin(6, premium_rate=2.4)
    root = (1 - 1 / loading) / 1.5
    assert model.lundberg_root(2.4) == pytest.approx(root)
    assert rl.exact(problem).value == pytest.approx(math.exp(-6 * root) / loading, rel=1e-9)
    assert_agree(run(problem, method), math.exp(-6 * root) / loading)


def test_one_type_against_affine_hawkes():
    affine = rl.AffineHawkes(reversion=2, level=1, volatility=0, jump=0.8, start=1)
    at_least = [rl.exact(affine.count_at_least(k, horizon=0.2)).value for k in range(1, 13)]
    # The k-th claim is the first to reach the level if the level holds k - 1 Poisson points.
    truth = stats.poisson.pmf(np.arange(12), 3 / 1.5) @ at_least
    problem = one_type().exceedance([15], horizon=0.2)
    assert rl.exact(problem).value == pytest.approx(truth, rel=1e-6)
    assert_agree(run(problem), truth)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("method", ["crude", "twist", "auto"])
def test_exceedance_methods_against_inversion(law, method):
    problem = rl.CompoundHawkes(**LOPSIDED, mark_law=law).exceedance([6, 4], horizon=3)
    assert_agree(run(problem, method, 40_000), rl.exact(problem))


@pytest.mark.parametrize("law", LAWS)
def test_ruin_methods_against_the_fluid_solver(law):
    model = rl.CompoundHawkes(
        base_rates=[0.9, 0.1],
        decay=[3, 1],
        marks=[[0.3, 1.2], [0.2, 0]],
        claims=[[9, 9], [0, 2]],
        mark_law=law,
    )
    problem = model.ruin(5, premium_rate=1.1, output=1)
    truth = rl.exact(problem)
    assert truth.value < model.lundberg_bound(5, premium_rate=1.1, output=1)
    for method in problem.methods:
        assert_agree(run(problem, method, 30_000), truth)


EXCEEDANCES = {
    "paper": paper().exceedance([10, 12], horizon=100),
    "below 1e-600": paper().exceedance([10, 0], horizon=6000),
    "an instant": paper().exceedance([10, 12], horizon=1e-6),
    "one huge claim": paper().exceedance([1e5, 1e5], horizon=1e-3),
    "slack": paper().exceedance([10, 1], horizon=10),
    "not rare": paper().exceedance([3, 4], horizon=20),
    "nearly critical": one_type(mark=1.98).exceedance([60], horizon=10),
    "explosive": one_type(mark=3, law="exponential").exceedance([150], horizon=2),
    "large litters": one_type(decay=0.01, mark=0.5).exceedance([15], horizon=2),
    "stiff": paper(decay=[300, 0.05], marks=[[90, 30], [0.01, 0.01]]).exceedance([9, 0], horizon=9),
    "two rare types": paper(base_rates=[1e-4, 1e-3], marks=np.eye(2), claims=np.eye(2)).exceedance(
        [1, 1], horizon=2
    ),
    "a rare child": paper(base_rates=[1, 0], marks=[[0, 0], [1e-5, 1]], claims=[[0, 1]]).exceedance(
        [1], horizon=2
    ),
}


@pytest.mark.parametrize("name", EXCEEDANCES)
def test_auto_exceedance_stays_efficient_on_odd_parameters(name):
    result = run(EXCEEDANCES[name], samples=300 if "600" in name else 3000)
    assert_agree(result, rl.exact(EXCEEDANCES[name]))
    assert result.relative_variance < 5


@pytest.mark.parametrize(
    ("model", "reserve", "premium"),
    [
        (one_type(), 0, 3),
        (one_type(), 12_000, 3.5),
        (one_type(law="exponential"), 40, 15),  # no Lundberg root
        (one_type(mark=1.7), 30, 12),
        (one_type(decay=0.1, mark=0.03), 20, 3),
    ],
)
def test_auto_ruin_stays_efficient_on_odd_parameters(model, reserve, premium):
    problem = model.ruin(reserve, premium_rate=premium)
    result = run(problem, samples=500 if reserve > 1000 else 4000)
    assert_agree(result, rl.exact(problem))
    assert result.relative_variance < 3


def test_ruin_before_a_slow_excitation_builds_up_is_the_classical_one():
    problem = one_type(decay=1e-6, mark=5e-7).ruin(60, premium_rate=4)
    assert_agree(run(problem), 1.5 / 4 * math.exp(-60 * (1 / 1.5 - 1 / 4)))


def test_many_types_and_outputs_against_crude():
    rng = np.random.default_rng(0)
    model = rl.CompoundHawkes(
        base_rates=rng.uniform(0, 0.3, 12),
        decay=rng.uniform(1, 3, 12),
        marks=rng.uniform(0, 0.3, (12, 12)) * (rng.random((12, 12)) < 0.5),
        claims=rng.uniform(0, 2, (4, 12)) * (rng.random((4, 12)) < 0.7),
    )
    exceedance = model.exceedance(model.mean_rates * [1.5, 1.6, 0.5, 1.4], horizon=4)
    for problem in (exceedance, model.ruin(12, premium_rate=1.6 * model.mean_rates[0])):
        assert_agree(run(problem, samples=4000), run(problem, "crude", 20_000))
        with pytest.raises(rl.NoExactSolution, match="use rl.estimate"):
            rl.exact(problem)


def test_auto_intervals_cover():
    problem = rl.CompoundHawkes(**LOPSIDED).exceedance([12, 0], horizon=1)
    weights = np.exp(rl.log_weights(problem, samples=200_000, rng=1)).reshape(400, 500)
    errors = weights.std(axis=1, ddof=1) / math.sqrt(500)
    covered = abs(weights.mean(axis=1) - rl.exact(problem).value) < 1.96 * errors
    assert 0.91 < covered.mean() < 0.99


def test_second_moment_of_the_twist_against_its_samples():
    model = rl.CompoundHawkes(**LOPSIDED)
    logs = rl.log_weights(model.exceedance([6, 4], horizon=3), method="twist", samples=10**5, rng=1)
    squares = np.exp(2 * logs)
    gap = squares.mean() - model.twist_second_moment([6, 4], horizon=3).value
    assert abs(gap) < 4 * squares.std() / math.sqrt(squares.size) < 0.1 * squares.mean()


def test_crude_ruin_states_its_bias():
    problem = one_type().ruin(5, premium_rate=3.5)
    coarse, truth = run(problem, "crude", 40_000, cutoff=0.5), rl.exact(problem).value
    assert "too low" in coarse.warnings[0]
    assert 4 * coarse.std_error < truth - coarse.value < coarse.details["bias_bound"]


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (paper().ruin(100, premium_rate=3.8), 1),
        (one_type(mark=2).ruin(100, premium_rate=1e6), 1),
        (paper(base_rates=[0, 0]).ruin(0, premium_rate=0), 0),
        (paper().exceedance([0, 0], horizon=5), 1),
        (paper().exceedance([1, 1], horizon=0), 1),
        (paper(claims=[[1, 1], [0, 0]]).exceedance([1, 1], horizon=5), 0),
    ],
)
def test_certain_and_impossible_events(problem, value):
    assert rl.exact(problem).value == rl.estimate(problem).value == value


def test_an_explosive_type_that_brings_no_claims_is_harmless():
    model = paper(base_rates=[1, 1], decay=[2, 1], marks=[[0.8, 0], [1, 5]], claims=[[1.5, 0]])
    alone = one_type(law="exponential")
    assert model.event_rates[1] == math.inf
    assert model.lundberg_root(3.5) == pytest.approx(alone.lundberg_root(3.5))
    assert model.rate_function([5]) == pytest.approx(alone.rate_function([5]))


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("mark", [0.8, 6])
def test_counts_have_the_mean_of_the_intensity_equation(law, mark):
    counts = one_type(mark=mark, law=law).counts(0.7, paths=100_000, rng=1)[:, 0]
    growth = mark - 2
    mean = (mark * math.expm1(0.7 * growth) / growth - 2 * 0.7) / growth
    assert abs(counts.mean() - mean) < 4 * counts.std() / math.sqrt(counts.size)


def test_a_path_has_unit_exponential_gaps_in_its_own_clock():
    model = rl.CompoundHawkes(**LOPSIDED, mark_law="constant")
    times, types = model.path(3000, rng=1)
    excitation, clock, clocks = np.zeros(3), np.zeros(3), []
    for gap, j in zip(np.diff(times, prepend=0), types, strict=True):
        clock += model.base_rates * gap - excitation * np.expm1(-model.decay * gap) / model.decay
        excitation = excitation * np.exp(-model.decay * gap) + model.marks[:, j]
        clocks.append(clock[j])
    for j in range(3):
        assert stats.kstest(np.diff(np.array(clocks)[types == j]), "expon").pvalue > 1e-4


def test_a_path_that_outgrows_its_buffer_is_the_path_that_counts_sees():
    model = one_type(base=0.05, mark=3)
    sizes = [model.path(7, rng=seed).times.size for seed in range(40)]
    assert sizes == [model.counts(7, rng=seed)[0, 0] for seed in range(40)]
    assert max(sizes) > 5 * np.mean(sizes) > 100
    assert model.path(0).times.size == 0


@pytest.mark.parametrize(
    "problem", [paper().exceedance([6, 7], horizon=2), paper().ruin(5, premium_rate=8)], ids=str
)
def test_digits_survive_threads_and_pickling(problem):
    halt = np.zeros(1, np.uint8)
    for method in problem.methods:
        one, two = (
            rl.estimate(problem, method=method, samples=5000, rng=3, workers=n) for n in (1, 2)
        )
        assert one.log_value == two.log_value
        sampler = problem._prepare(method, {})(Pilot(np.random.default_rng(0), halt))
        ours, copied = (
            each.draw(np.random.default_rng(1), 50, halt)
            for each in (sampler, pickle.loads(pickle.dumps(sampler)))
        )
        assert np.array_equal(ours, copied)


def test_the_papers_stopping_rule():
    assert stopping_time(np.ones(100), 0.05) == 30
    assert stopping_time(np.zeros(100), 0.05) is None
    problem = one_type(mark=0).ruin(0, premium_rate=6)  # ruin has the chance 1/4
    found = experiments(problem, "crude", precision=0.05, repeats=50, rng=np.random.default_rng(1))
    assert abs(found.runs[0] - 400 * 3) < 4 * found.runs[1]
    assert found.runs_spread == pytest.approx(0.05 / 0.75, rel=0.05)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: paper(base_rates=[1, -1]), ValueError, r"base_rates\[1\] must be at least 0"),
        (lambda: paper(base_rates=np.ones(101)), ValueError, "1 to 100 entries"),
        (lambda: paper(decay=[1, 0]), ValueError, r"decay\[1\] must be greater than 0"),
        (lambda: paper(marks=[[1, 1]]), ValueError, r"marks must be .* shape \(2, 2\)"),
        (lambda: paper(claims=[[1], [1]]), ValueError, r"claims must be .* shape \(any, 2\)"),
        (lambda: paper(claims=np.ones((33, 2))), ValueError, "1 to 32 rows"),
        (lambda: paper(mark_law="gamma"), ValueError, "mark_law must be one of"),
        (lambda: paper().ruin(-1, premium_rate=8), ValueError, "reserve must be at least 0"),
        (lambda: paper().ruin(1, premium_rate=8, output=2), ValueError, "output must be at most"),
        (lambda: paper().exceedance([1], horizon=1), ValueError, r"rates must be .* \(2\)"),
        (lambda: paper().exceedance("ab", horizon=1), TypeError, "rates must be a list"),
        (lambda: paper().lundberg_root(3), ValueError, "ruin is certain"),
        (lambda: paper().lundberg_root(20), ValueError, "no root for a premium_rate above"),
        (lambda: paper().path(1e9), ValueError, "the limit is 1e"),
        (lambda: one_type(mark=3).twist([5]), ValueError, "needs a stable model"),
        (lambda: run(paper().exceedance([9, 9], horizon=1e10)), rl.Refused, "the limit is"),
        (lambda: run(paper().ruin(1, premium_rate=8), "crude", cutoff=1), ValueError, "cutoff"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
