"""Whatever prices or terms they are given, the goals' bounds hold."""

import functools

import jax
import numpy as np
import pytest

from marc_jax.bound.bids import all_sources
from marc_jax.bound.goal_bound import Prices, bound_by_counting_heads, level_bound, open_account
from marc_jax.bound.goal_counting import GoalTerms, open_counted_account
from marc_jax.model.goals import get_goal
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import Scaled
from marc_jax.model.utility import Utility
from tests.bound.guesses import spoilt
from tests.goal_support import CIRCUIT_POWER, GOALS, all_owners, goal_of, goal_reference, objective_of
from tests.support import PROTOCOLS, as_numpy, each

pytestmark = [pytest.mark.accuracy, pytest.mark.usefixtures("as_in_a_kernel")]
K, N, COUNT, TRIALS = 3, 4, 10, 96
NATS_PER_BIT = 2 * N * np.log(2)
#: Where each price or term is in a vector of them all.
BONUS, SOURCE, FEES, RENT, LIMIT = slice(0, 6), slice(6, 12), slice(12, 18), slice(18, 22), slice(22, 25)
RELAY, TOTAL, LEVEL, SIZE = 25, 26, 27, 28


def formulas(goals, count):
    rows = [get_goal(goal_of(goal)).formula() for goal in goals]
    return jax.tree.map(lambda *parts: np.repeat(parts, count), *rows)


def in_scaled_units(fields):
    """Every goal's problems and utilities, `[goals × COUNT]`. Power in all stays in the user's unit."""
    fields = {name: np.concatenate([x] * len(GOALS)) for name, x in fields.items()}
    costs = np.column_stack([fields["source_budget"], fields["relay_budget"]]) / N
    a, b = (fields[name] * costs[:, :K, None] for name in ("gain_sd", "gain_sr"))
    problem = Scaled(a, b, fields["gain_rd"] * costs[:, K:], np.ones_like(fields["weights"]))
    demands = fields["min_rate"] * NATS_PER_BIT
    return problem, Utility(formulas(GOALS, COUNT), fields["weights"], demands, costs, fields["total_budget"])


def as_levels(best):
    """0 where the demands cannot be met."""
    levels = [1 / best[goal] if goal == "min-power" else best[goal] * NATS_PER_BIT for goal in GOALS]
    return np.nan_to_num(np.concatenate(levels))


def best_on_a_grid(fields, steps=13):
    """Under `direct`: every assignment, and each source's power on a grid or just enough, water-filled."""
    powers = fields["source_budget"][..., None] * np.linspace(0, 1, steps) ** 2
    picks, sources = all_owners(steps, K), np.arange(K)
    power, best = powers[:, sources, picks].sum(-1), {goal: np.full(COUNT, np.nan) for goal in GOALS}
    for owner in all_owners(K, N):
        if len(set(owner)) < K:
            continue
        floors = np.sort(np.where(owner == sources[:, None], 1 / fields["gain_sd"], 1e9))[:, :, None]
        water = ((powers[..., None] + floors.cumsum(-1)) / np.arange(1, N + 1)).min(-1, keepdims=True)
        rates = np.log(np.maximum(water / floors, 1)).sum(-1)[:, sources, picks] / NATS_PER_BIT
        is_met = (rates >= fields["min_rate"][:, None]).all(-1) & (power <= fields["total_budget"][:, None])
        for goal in set(GOALS) - {"min-power"}:
            values = np.where(is_met, objective_of(goal, fields["weights"][:, None], rates, power), np.nan)
            best[goal] = np.fmax(best[goal], np.fmax.reduce(values, 1))
        nats = fields["min_rate"][..., None, None] * NATS_PER_BIT
        water = np.exp((nats + np.log(floors).cumsum(-1)) / np.arange(1, N + 1)).min(-1, keepdims=True)
        least = np.maximum(water - floors, 0).sum((-2, -1))
        fits = (least <= fields["source_budget"]).all(-1) & (least.sum(-1) <= fields["total_budget"])
        best["min-power"] = np.fmin(best["min-power"], np.where(fits, least.sum(-1), np.nan))
    return best


@functools.cache
def cases_of(name):
    """Problems, utilities and levels that some allocation reaches."""
    fields, best = goal_reference("af" if name == "af" else "adf")
    if name == "direct":
        fields["min_rate"] = fields["min_rate"] / 4
        best = best_on_a_grid(fields)
    return *in_scaled_units(fields), as_levels(best) * (1 - 1e-7)


@functools.cache
def compiled(name, is_counted):
    """From `[cases, TRIALS, SIZE]` to bounds. The plain bound reads the first side's prices."""
    protocol = get_protocol(name)

    def one(problem, utility, x):
        bidders, (bonus, source) = (
            all_sources(problem, None, None),
            (x[i].reshape(2, K) for i in (BONUS, SOURCE)),
        )
        prices = Prices(bonus, source, x[RELAY:TOTAL], x[TOTAL], x[LEVEL])
        if is_counted:
            terms = GoalTerms(x[RENT], x[LIMIT], prices, x[FEES].reshape(2, K))
            account, _ = open_counted_account(protocol, bidders, utility, terms)
        else:
            account, _ = open_account(
                protocol, bidders, utility, prices._replace(bonus=bonus[0], source=source[0])
            )
        return level_bound(utility, account, x[LEVEL])

    return jax.jit(jax.vmap(jax.vmap(one, (None, None, 0))))


def bounds_at(name, is_counted, x, dtype, case=None):
    arguments = as_numpy((*(case or cases_of(name)[:2]), x), dtype)
    return np.asarray(compiled(name, is_counted)(*arguments), float)


def lowest_found(name, is_counted, dtype, rounds=150):
    """Where a random descent ends, and the bounds there. A fault would draw it below the optimum."""
    rng, best = np.random.default_rng(0), cases_of(name)[2]
    rows, x, lowest = np.arange(len(best)), np.full((len(best), SIZE), 0.3), np.full(len(best), np.inf)
    x[:, LIMIT], x[:, LEVEL], x[:, FEES], x[:, TOTAL] = 1, np.maximum(best, 0.1), 0.01, 0.01
    # The least power has a finite bound only where the other prices are low.
    x[np.repeat(GOALS, COUNT) == "min-power", BONUS.stop : RENT.stop] = 1e-3
    x[np.repeat(GOALS, COUNT) == "min-power", RELAY:LEVEL] = 1e-3
    for _ in range(rounds):
        steps = rng.standard_normal((TRIALS, SIZE)) * (rng.random((TRIALS, SIZE)) < 0.4)
        steps *= 10 ** rng.uniform(-2, 0.3, (TRIALS, 1))
        steps[:, LIMIT] = 0
        trials = np.clip(x[:, None] * np.exp(steps), 1e-6, 1e4)
        bounds = np.fmin(bounds_at(name, is_counted, trials, dtype), np.inf)
        pick = bounds.argmin(1)
        x = np.where((bounds[rows, pick] < lowest)[:, None], trials[rows, pick], x)
        lowest = np.minimum(lowest, bounds[rows, pick])
    return x, lowest


both_bounds = pytest.mark.parametrize("is_counted", [False, True], ids=["plain", "counted"])
protocols = pytest.mark.parametrize("name", each(["direct", "adf", "af"], ["direct"]))


@protocols
@both_bounds
def test_no_prices_or_terms_give_a_false_bound(name, is_counted, dtype):
    rng, best = np.random.default_rng(1), cases_of(name)[2]
    x, lowest = lowest_found(name, is_counted, dtype)
    assert (lowest >= best).all()
    closest = np.where(best > 0, lowest / np.maximum(best, 1e-9), np.inf).reshape(len(GOALS), COUNT).min(1)
    assert (closest < 1.1).all(), closest
    for share in np.repeat([0.03, 0.1, 0.3], 10):
        trials = np.repeat(x[:, None], TRIALS, 1)
        trials[..., LIMIT] = rng.integers(-1, 2 * N, trials[..., LIMIT].shape) / 2
        bounds = bounds_at(name, is_counted, spoilt(trials.astype(dtype), rng, share), dtype)
        assert not (bounds < best[:, None]).any()
        assert np.isfinite(bounds).any()


@protocols
@both_bounds
def test_float32_covers_its_own_rounding(name, is_counted):
    """Large prices for the rates are nearly cancelled by those for the power."""
    rng, case = np.random.default_rng(2), as_numpy(cases_of(name)[:2], np.float32)
    x, _ = lowest_found(name, is_counted, np.float32, rounds=40)
    for _ in range(10):
        scale = np.repeat(10 ** rng.uniform(-1, 4, (len(x), TRIALS, 1)), SIZE, -1)
        scale[..., LIMIT], scale[..., LEVEL] = 1, 10 ** rng.uniform(-2, 2, scale.shape[:2])
        trials = np.float32(x[:, None] * scale)
        single, exact = (bounds_at(name, is_counted, trials, t, case) for t in (np.float32, np.float64))
        # Beyond float32's range a bound is infinite, and below it 0.
        assert (single >= np.where(exact < 1e-30, 0, exact)).all()


def test_the_plain_bound_is_tight_for_equal_sources_on_subcarriers_of_their_own(dtype):
    """Each has one gain of 1 and spends 4; but 1 for the least power, and e - 1 for efficiency."""
    ones, nats, e = np.ones((len(GOALS) * COUNT, K)), np.log(5), np.e
    problem = Scaled(
        np.eye(K, N) * ones[..., None], 0 * np.eye(K, N) * ones[..., None], ones @ np.zeros((K, N)), ones
    )
    formula = formulas(GOALS, COUNT)
    formula = formula._replace(offset=np.where(formula.offset == CIRCUIT_POWER, K, formula.offset))
    utility = Utility(formula, ones, np.log(2) * ones, np.ones((len(ones), K + 1)), 20 * ones[:, 0])
    levels = [K * nats, nats, nats, 1 / K, 1 / e]
    bonus = np.array([0, 1 / K, 1 / (K * nats), 2, 0])
    x = np.zeros((len(GOALS), SIZE))
    x[:, BONUS], x[:, LEVEL] = bonus[:, None], levels
    x[:3, SOURCE] = (bonus[:3, None] + [[1], [0], [0]]) / 5
    x = np.repeat(np.repeat(x, COUNT, 0)[:, None], TRIALS, 1)
    bounds = bounds_at("direct", False, x, dtype, (problem, utility))[::COUNT, 0]
    assert (bounds >= levels).all()
    np.testing.assert_allclose(bounds, levels, rtol=3e-5 if dtype == np.float32 else 1e-8)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_counting_heads_gives_zero_only_if_no_assignment_serves_the_needy(name):
    rng, count, protocol = np.random.default_rng(0), 200, get_protocol(name)
    rows = len(GOALS) * count
    # Products of these gains are 0 in float32.
    a, b, c = (np.float32(1e-25) * (rng.random((rows, *shape)) < 0.4) for shape in ((K, N), (K, N), (N,)))
    weights, demands = np.float32(rng.random((2, rows, K)) < 0.6)
    allowed, formula = rng.random((rows, K, N)) < 0.8, as_numpy(formulas(GOALS, count), np.float32)
    utility = Utility(formula, weights, demands, np.ones_like(c), np.ones_like(c[:, 0]))

    def one(problem, allowed, utility):
        return bound_by_counting_heads(protocol, all_sources(problem, allowed, None), utility)

    bound = np.asarray(jax.jit(jax.vmap(one))(Scaled(a, b, c, np.ones_like(weights)), allowed, utility))
    direct, relayed = a > 0, (b > 0) & (c[:, None] > 0)
    carries = {"direct": direct, "ndf": (direct & (b > 0)) | relayed}.get(name, direct | relayed) & allowed
    owns = all_owners(K, N)[:, None] == np.arange(K)[:, None]
    rates = 1.0 * (carries[:, None] & owns).any(-1)
    parts = zip(GOALS, np.split(weights[:, None], len(GOALS)), np.split(rates, len(GOALS)), strict=True)
    values = np.concatenate([objective_of(goal, w, r, np.ones(r.shape[:2])) for goal, w, r in parts])
    is_possible = ((values > 0) & (rates >= demands[:, None]).all(-1)).any(1)
    assert (bound[is_possible] == np.inf).all() and (bound[~is_possible] == 0).mean() > 0.9
