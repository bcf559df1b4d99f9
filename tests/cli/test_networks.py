"""Relays, blocks and mixtures on the command line."""

import jax
import matplotlib.image
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.cli import solve as command
from marc_jax.cli.picture import draw_allocation
from marc_jax.cli.table import result_rows
from marc_jax.io import load_solution
from tests.io.files import arrays, write
from tests.support import check_solution, user_rates

MIXTURE = "adf+cf+two-slot"
CHEAP = f"--protocol {MIXTURE} --method greedy+equal --no-bound"


def network():
    """Eight realisations with R = 3, K = 2 and N = 5."""
    rng = np.random.default_rng(1)
    shapes = {"gain_sr": (8, 3, 2, 5), "gain_rd": (8, 3, 5), "relay_budget": (8, 3)}
    return arrays((8,), 2, 5) | {name: rng.exponential(3, shape) for name, shape in shapes.items()}


def by_hand():
    problem = mj.Problem(**{name: value[0] for name, value in network().items()}, block_size=2)
    owner, p, q = np.array([[1, 1, 0, 0, 1], [1, 2, 0, 3, 1], [2, 1, 0, 0, 1]])
    routing = {"relay": np.array([2, 0, 1, 1, 2]), "protocol_index": np.array([0, 1, 0, 2, 0])}
    rates = user_rates(problem, MIXTURE, owner, p, q, **routing)
    scores = rates, rates.sum(), rates.sum()
    return problem, mj.Solution(owner, 1.0 * p, 1.0 * q, *scores, np.True_, np.int32(1), **routing)


@pytest.fixture
def asked(run, monkeypatch):
    """The problem and protocol that a command would solve, and what it has said by then."""

    def invoke(arguments):
        calls = []

        def stop(problem, protocol, *_, **__):
            calls.append((problem, protocol))
            raise ValueError("stopped")

        monkeypatch.setattr(command, "solve", stop)
        err = run(arguments, status=1)[1]
        assert calls, err
        return *calls[0], err

    return invoke


@pytest.mark.parametrize(
    ("flags", "size", "said"),
    [
        ("", 2, "read min_rate, total_budget and block_size from"),
        ("--min-rate 0 --total-budget 9 --precision float32", 2, "read block_size from"),
        ("--block-size 3", 3, "read min_rate and total_budget from"),
        ("--ignore-limits", 1, "error"),
    ],
)
def test_a_files_block_size_is_announced_unless_replaced(asked, tmp_path, flags, size, said):
    write(tmp_path, "npz", arrays((8,), 2, 4) | {"block_size": 2, "min_rate": 0.1, "total_budget": 5})
    problem, _, err = asked(f"problem.npz {flags} --device cpu")
    assert type(problem.block_size) is int and problem.block_size == size and err.startswith(said)


def test_a_files_relay_axis_and_each_relays_budget(asked, tmp_path):
    values = network()
    write(tmp_path, "v7", {name: values[name].T for name in ("gain_sd", "gain_sr", "gain_rd")})
    flags = "--axes NKRB --source-budget 1 --relay-budget 1,2,4 --protocol 'CF + Two-Slot'"
    problem, protocol, _ = asked(f"problem.mat {flags}")
    np.testing.assert_array_equal(problem.gain_sr, values["gain_sr"])
    np.testing.assert_array_equal(problem.relay_budget, np.tile([1, 2, 4], (8, 1)))
    assert protocol == "cf+two-slot"


def test_a_malformed_list_for_the_relays_is_a_usage_error(run):
    assert "one a relay such as 1,2.5; got '1,x'" in run("--relay-budget 1,x", status=2)[1]


def test_the_table_counts_only_choices_that_are_given_power():
    rows = dict(result_rows(*by_hand(), None, protocol=MIXTURE))
    assert rows["relays used"] == "0: 20%, 1: 0%, 2: 40%, none: 40% of the subcarriers"
    assert rows["protocols used"] == "adf: 40%, cf: 20%, two-slot: 20%, idle: 20% of the subcarriers"


def test_the_picture_shows_relays_protocols_and_blocks():
    problem, solution = by_hand()
    gains, relays, protocols, _, _, rates = draw_allocation(problem, solution, MIXTURE, "dual", 0).axes
    strips = (
        (relays, solution.relay, solution.relay_power),
        (protocols, solution.protocol_index, solution.source_power),
    )
    for axes, choice, power in strips:
        marks, shade = axes.collections
        rows = [mark.vertices[:4, 1].mean() for mark in marks.get_paths()]
        np.testing.assert_allclose(rows, choice, atol=1e-12)
        np.testing.assert_array_equal(marks.get_facecolor()[:, 3] == 1, power > 0)
        assert [set(span.vertices[:, 0]) for span in shade.get_paths()] == [{1.5, 3.5}]
    assert "+".join(label.get_text() for label in protocols.get_yticklabels()) == MIXTURE
    served = problem.gain_rd[solution.relay, np.arange(5)]
    np.testing.assert_allclose(gains.patches[-1].get_data().values, 10 * np.log10(served))
    heights = [bar.vertices[:, 1].max() for bar in rates.collections[0].get_paths()]
    assert np.mean(heights) == pytest.approx(solution.sum_rate)


@pytest.mark.costly
def test_a_scenario_with_relays_blocks_and_a_mixture(run):
    flags = "--relays 3 --relay-position 0.3,0.5,0.6 --relay-budget 1,2,4 --block-size 2 --subcarriers 5"
    table, _ = run(f"{CHEAP} {flags} --realisations 8 --precision float64 --out result.mat --plot a.png")
    scenario = mj.Scenario(
        subcarriers=5, relays=3, relay_position=[0.3, 0.5, 0.6], relay_budget=[1, 2, 4], block_size=2
    )
    problem, found = scenario.sample(jax.random.key(0), 8, dtype=np.float64), load_solution("result.mat")
    check_solution(problem, MIXTURE, found)
    jax.tree.map(np.testing.assert_array_equal, found, mj.solve(problem, MIXTURE, "greedy+equal"))
    assert table["problem"].endswith("K = 2, N = 5 in blocks of 2, R = 3, 8 realisations, float64")
    assert f" 1: {100 * ((found.relay == 1) & (found.relay_power > 0)).mean():.3g}%" in table["relays used"]
    assert f"cf: {100 * (found.protocol_index == 1).mean():.3g}%" in table["protocols used"]
    assert matplotlib.image.imread("a.png").std() > 0.1


@pytest.mark.costly
def test_a_file_with_relays_and_blocks_is_solved_and_saved(run, tmp_path):
    write(tmp_path, "npz", network() | {"block_size": 2})
    run(f"problem.npz {CHEAP} --method random+equal --out result.npz")
    check_solution(mj.Problem(**network(), block_size=2), MIXTURE, load_solution("result.npz"))
    with np.load("result.npz") as file:
        assert file["block_size"] == 2 and file["protocol"] == MIXTURE
