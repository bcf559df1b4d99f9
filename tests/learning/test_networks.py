"""The rate and learning functions with several relays, resource blocks and mixtures."""

import functools

import jax
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.model.problem import with_fields
from tests import support
from tests.learning.differences import gradient, random_problem, slope
from tests.learning.model import plain_rate

MIXTURE = "adf+cf+two-slot"
MAPS = [mj.softmax_allocation, mj.projected_allocation]
BLOCK = np.array([0, 0, 0, 1, 1, 1, 2])
OWNER = np.array([[0, 1, 1], [1, 0, 1]])[:, BLOCK]
# Relay 1 is idle in the second realisation.
RELAY = np.array([[0, 1, 2, 2, 1, 0, 1], [2, 2, 0, 0, 2, 0, 2]])
INDEX = np.array([[0, 1, 2, 0, 1, 2, 0], [2, 1, 0, 2, 0, 1, 1]])
ROUTING = {"relay": RELAY, "protocol_index": INDEX}
SERVES = RELAY[:, None] == np.arange(3)[:, None]
# Each case compiles a program of its own, so `make test` runs one precision.
each_precision = pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.costly)]
)


def network(dtype=np.float64):
    """Two realisations with R = 3, K = 2 and N = 7 in blocks of 3, and a soft allocation."""
    rng = np.random.default_rng(0)
    shapes = [(2, 7), (3, 2, 7), (3, 7), (2,), (3,), (2,), (2, 7), (2, 7), (7,)]
    arrays = [rng.uniform(0.2, 3, (2, *shape)).astype(np.float32).astype(dtype) for shape in shapes]
    return mj.Problem(*arrays[:6], block_size=3), arrays[6:]


def with_gains(problem, a, b, c):
    return with_fields(problem, gain_sd=a, gain_sr=b, gain_rd=c)


def plain_parts(problem, share, p, q, smoothing=0):
    b, c = support.through_relay(problem, RELAY)
    snrs = problem.gain_sd * p, b * p, (c * q)[:, None]
    rates = [plain_rate(name, *snrs, smoothing * (name == "adf")) for name in MIXTURE.split("+")]
    return share * np.choose(INDEX[:, None], rates) / 7


def close(found, expected, dtype):
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, rtol=2e-6 if dtype == np.float32 else 1e-12)


def check_gradient(found, function, arrays, dtype):
    for ours, expected in zip(found, gradient(function, support.as_numpy(arrays, float)), strict=True):
        assert ours.dtype == dtype
        np.testing.assert_allclose(ours, expected, rtol=1e-6, atol=max(1e-9, np.finfo(dtype).eps))


@each_precision
def test_rate_and_smooth_rate_take_the_indexed_protocol(dtype):
    snrs = (10 ** np.random.default_rng(0).uniform(-3, 3, (3, 50))).astype(dtype)
    names, index = ["two-slot", "ndf", "af", "ndf"], np.arange(4)[:, None]

    @jax.jit
    def both(snrs, index):
        rate = mj.rate("+".join(names), *snrs, protocol_index=index)
        return rate, mj.smooth_rate("+".join(names), *snrs, 0.1, protocol_index=index)

    for found, smoothing in zip(both(snrs, index), (0, 0.1), strict=True):
        close(found, [plain_rate(x, *snrs.astype(float), smoothing * (x == "ndf")) for x in names], dtype)
    assert np.isnan(both(snrs, index + 1)).all(-1).tolist() == [[False, False, False, True]] * 2


def test_two_slot_is_exact_where_its_snr_overflows_and_other_protocols_spoil_no_gradient():
    huge = np.full((1, 1), 1e30, np.float32)
    problem = mj.Problem(huge, 1e8 * huge, huge[0], 1, 1)

    def rates(p):
        routing = {"protocol_index": 1}
        exact = mj.sum_rate(problem, "af+two-slot", [0], p, 1, **routing)
        return exact, mj.relaxed_rate(problem, "ndf+two-slot", 1, p, 1, smoothing=0.1, **routing)

    values, slopes = jax.jit(lambda p: (rates(p), jax.jacrev(rates)(p)))(np.float32(100))
    np.testing.assert_allclose(values, np.log2(0.5e32), rtol=1e-6)
    np.testing.assert_allclose(slopes, 0.01 / np.log(2), rtol=1e-5)


@each_precision
def test_user_rates_and_their_gradient_under_vmap(dtype):
    problem, (_, p, q) = network(dtype)
    arrays = [problem.gain_sd, problem.gain_sr, problem.gain_rd, p[:, 0], q]

    def one(arrays, problem, owner, routing):
        given = with_gains(problem, *arrays[:3]), MIXTURE, owner, *arrays[3:]
        return mj.sum_rate(*given, **routing), mj.user_rates(*given, **routing)

    def plain(a, b, c, p, q):
        return support.user_rates(with_gains(problem, a, b, c), MIXTURE, OWNER, p, q, **ROUTING)

    slopes, rates = jax.jit(jax.vmap(jax.grad(one, has_aux=True)))(arrays, problem, OWNER, ROUTING)
    close(rates, plain(*arrays), dtype)
    check_gradient(slopes, lambda *arrays: plain(*arrays).sum(), arrays, dtype)


@each_precision
@pytest.mark.parametrize("smoothing", [0, pytest.param(0.1, marks=pytest.mark.costly)])
def test_relaxed_rate_and_its_gradient_with_zero_powers(smoothing, dtype):
    problem, (share, p, q) = network(dtype)
    p[0, 0, :3], q[:, 2:5] = 0, 0
    arrays = [problem.gain_sd, problem.gain_sr, problem.gain_rd, share, p, q]

    def total(arrays):
        given = with_gains(problem, *arrays[:3]), MIXTURE, *arrays[3:]
        options = {"smoothing": smoothing, **ROUTING}
        return mj.relaxed_rate(*given, **options).sum(), mj.relaxed_user_rates(*given, **options)

    def plain(*arrays):
        return plain_parts(with_gains(problem, *arrays[:3]), *arrays[3:], smoothing).sum(-1)

    slopes, rates = jax.jit(jax.grad(total, has_aux=True))(arrays)
    close(rates, plain(*support.as_numpy(arrays, float)), dtype)
    check_gradient(slopes, lambda *arrays: (problem.weights * plain(*arrays)).sum(), arrays, dtype)


@pytest.mark.parametrize("to_allocation", MAPS)
@each_precision
def test_maps_share_whole_blocks_and_spend_each_relays_budget(to_allocation, dtype):
    problem, scores = network(dtype)
    scores[0][0, 1, 4], scores[2][0, 2] = -np.inf, -np.inf
    share, p, q = support.as_numpy(jax.jit(to_allocation)(problem, *scores, relay=RELAY))
    means = np.stack([scores[0][..., block == BLOCK].mean(-1, float) for block in range(3)], -1)
    lead = (means[:, 0] - means[:, 1])[:, BLOCK]
    first = (
        1 / (1 + np.exp(-lead)) if to_allocation is mj.softmax_allocation else np.clip((1 + lead) / 2, 0, 1)
    )
    close(share, np.stack([first, 1 - first], 1), dtype)
    close(p.sum(-1), problem.source_budget, dtype)
    close((SERVES * q[:, None]).sum(-1), problem.relay_budget * SERVES.any(-1), dtype)
    assert q[0, 2] == 0 and (q >= 0).all()
    if to_allocation is mj.softmax_allocation:
        parts = SERVES * np.exp(scores[2].astype(float))[:, None]
        parts *= problem.relay_budget[..., None] / np.maximum(parts.sum(-1, keepdims=True), 1e-9)
        close(q, parts.sum(1), dtype)


@pytest.mark.parametrize("to_allocation", MAPS)
@pytest.mark.costly
def test_maps_divide_a_total_among_the_busy_nodes_with_true_gradients(to_allocation):
    problem, scores = network()
    problem = with_fields(problem, total_budget=np.array([4.0, 3.0]))
    rng = np.random.default_rng(1)
    prices, directions = ([rng.normal(size=x.shape) for x in scores] for _ in range(2))

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def cost(step):
        moved = (x + step * direction for x, direction in zip(scores, directions, strict=True))
        allocation = to_allocation(problem, *moved, relay=RELAY)
        return sum((x * price).sum() for x, price in zip(allocation, prices, strict=True)), allocation

    (_, (_, p, q)), found = support.as_numpy(cost(0.0))
    np.testing.assert_allclose(p.sum((1, 2)) + q.sum(-1), [4, 3], rtol=1e-12)
    assert ((SERVES * q[:, None]).sum(-1) <= problem.relay_budget * (1 + 1e-12)).all()
    np.testing.assert_allclose(found, slope(lambda step: cost(step)[0][0]), rtol=1e-6)


@pytest.mark.costly
def test_rounding_gives_each_block_to_its_best_source_within_each_relays_budget(dtype):
    problem, (share, p, q) = network(dtype)
    q[0] *= 0.05
    q[1, RELAY[1] == 0] = 0

    def rounded(allocation):
        solution = mj.round_allocation(problem, MIXTURE, *allocation, **ROUTING)
        return solution.objective.sum(), solution

    slopes, solution = support.as_numpy(jax.jit(jax.grad(rounded, has_aux=True))([share, p, q]))
    support.check_solution(problem, MIXTURE, solution)
    assert solution.feasible.all() and solution.converged.all()
    assert all(np.isfinite(leaf).all() for leaf in slopes)
    np.testing.assert_array_equal([solution.relay, solution.protocol_index], [RELAY, INDEX])
    worth = problem.weights[..., None] * plain_parts(problem, share, p, q)
    np.testing.assert_array_equal(solution.owner, (worth @ (BLOCK[:, None] == BLOCK)).argmax(1))
    assert not solution.relay_power[INDEX == 2].any()
    due = np.minimum((SERVES * q[:, None]).sum(-1), problem.relay_budget)
    close((SERVES * solution.relay_power[:, None]).sum(-1), due, dtype)


@pytest.mark.parametrize("has_axis", [False, True])
@pytest.mark.costly
def test_without_a_choice_the_keywords_are_optional_and_change_nothing(has_axis):
    plain = problem = random_problem()
    if has_axis:
        problem = mj.Problem(
            *(x[None] if i in (1, 2, 4) else x for i, x in enumerate(jax.tree.leaves(plain)))
        )

    @jax.jit
    def run(problem, index):
        allocation = mj.softmax_allocation(problem, plain.gain_sd, plain.gain_sr, plain.gain_rd, relay=index)
        found = mj.round_allocation(problem, "two-slot", *allocation, relay=index, protocol_index=index)
        routing = {"relay": found.relay, "protocol_index": found.protocol_index}
        rate = mj.sum_rate(problem, "two-slot", found.owner, found.source_power, 0, **routing)
        return allocation.relay_power, found, rate

    q, solution, rate = run(problem, None if has_axis else np.zeros(5, int))
    support.check_solution(problem, "two-slot", solution)
    np.testing.assert_allclose(rate, solution.sum_rate, rtol=1e-12)
    np.testing.assert_allclose(q, plain.relay_budget * np.exp(plain.gain_rd) / np.exp(plain.gain_rd).sum())


@pytest.mark.costly
def test_traced_indices_out_of_range_and_split_blocks_spoil_only_their_realisation():
    problem, allocation = network()

    @jax.jit
    def results(owner, relay, protocol_index):
        routing = {"relay": relay, "protocol_index": protocol_index}
        solution = mj.round_allocation(problem, MIXTURE, *allocation, **routing)
        return solution.feasible, [
            mj.user_rates(problem, MIXTURE, owner, 1, 1, **routing),
            mj.relaxed_user_rates(problem, MIXTURE, *allocation, **routing),
            solution.user_rates,
            mj.softmax_allocation(problem, *allocation, relay=relay).relay_power,
        ]

    _, clean = support.as_numpy(results(OWNER, RELAY, INDEX))
    for which, wrong, spoilt in [(0, 1, 1), (1, 3, 4), (1, -1, 4), (2, 3, 3), (2, -1, 3)]:
        indices = np.stack([OWNER, RELAY, INDEX])
        indices[which, 0, 1] = wrong
        feasible, found = support.as_numpy(results(*indices))
        assert feasible.tolist() == [which == 0, True]
        assert [np.isnan(x[0]).all() for x in found] == [i < spoilt for i in range(4)]
        assert all((x[1] == y[1]).all() for x, y in zip(found, clean, strict=True))


@pytest.mark.parametrize(
    "call",
    [
        lambda problem, **routing: mj.user_rates(problem, MIXTURE, OWNER, 1, 1, **routing),
        lambda problem, **routing: mj.relaxed_rate(problem, MIXTURE, 1, 1, 1, **routing),
        lambda problem, **routing: mj.round_allocation(problem, MIXTURE, 1, 1, 1, **routing),
    ],
)
@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"relay": None}, "3 relays, so relay= must"),
        ({"protocol_index": None}, "is a mixture, so protocol_index= must"),
        ({"relay": RELAY + 1}, r"relay\[0, 2\] is 3, out of range: a relay .* 0 to 2"),
        ({"protocol_index": 0.5}, "protocol_index is 0.5, out of range"),
        ({"relay": RELAY[:, :3]}, r"relay has shape \(2, 3\); expected \[..., N\]"),
    ],
)
def test_bad_routing_is_named(call, changed, message):
    with pytest.raises(ValueError, match=message):
        call(network()[0], **ROUTING | changed)


def test_other_bad_input_is_named():
    problem, _ = network()
    with pytest.raises(ValueError, match=r"owner\[1\] differs .* block_size=3"):
        mj.sum_rate(jax.tree.map(lambda leaf: leaf[0], problem), "af", np.arange(7) % 2, 1, 1, relay=0)
    with pytest.raises(ValueError, match="protocol_index= must"):
        mj.smooth_rate(MIXTURE, 1, 1, 1, 0.1)
    with pytest.raises(ValueError, match="protocol_index is 1, out of range: a place in 'af'"):
        mj.rate("af", 1, 1, 1, protocol_index=1)
    with pytest.raises(ValueError, match=r"do not broadcast: .* protocol_index \(3,\)"):
        mj.rate(MIXTURE, [1, 2], 1, 1, protocol_index=[0, 1, 2])
    with pytest.raises(ValueError, match="relay= must"):
        mj.projected_allocation(problem, 0, 0, 0)
    with pytest.raises(ValueError, match="every source somewhere in one block of 3"):
        mj.softmax_allocation(problem, np.where(np.eye(2, 7), -np.inf, 0), 0, 0, relay=RELAY)
