"""Train a PyTorch network to choose carriers and powers: python -m experiments.learning.torch_network"""

import argparse

import jax
import torch
from torch import Tensor, nn

import marc_jax as mj
import marc_jax.torch as mt

PROTOCOL, SCENARIO, BATCH = "af", mj.Scenario(sources=2, subcarriers=64), 32
TRAINING_SEED, TEST_SEED = 0, 1


class Layer(nn.Linear):
    """Each (source, subcarrier) pair sees itself and two means, so order and size do not matter."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(3 * inputs, outputs)

    def forward(self, x: Tensor) -> Tensor:
        views = torch.broadcast_tensors(x, x.mean(-3, keepdim=True), x.mean(-2, keepdim=True))
        return super().forward(torch.cat(views, -1))


def draw(seed: int, count: int, start: int = 0) -> mt.Problem:
    return mt.Problem.from_jax(SCENARIO.sample(jax.random.key(seed), count, start=start))


def allocate(network: nn.Module, problem: mt.Problem) -> mt.SoftAllocation:
    """From each pair's three SNRs at equal power to its three scores."""
    p, q = problem.source_budget[..., None], problem.relay_budget[..., None]
    snrs = torch.broadcast_tensors(
        problem.gain_sd * p, problem.gain_sr * p, (problem.gain_rd * q)[..., None, :]
    )
    scores = network(torch.log1p(torch.stack(snrs, -1) / problem.subcarriers) - 1)
    return mt.softmax_allocation(problem, scores[..., 0], scores[..., 1], scores[..., 2].mean(-2))


def train(network: nn.Module, steps: int) -> None:
    """Adam on minus the relaxed rate, with fresh draws at every step and no labels."""
    optimiser = torch.optim.Adam(network.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        problem = draw(TRAINING_SEED, BATCH, step * BATCH)
        loss = -mt.relaxed_rate(problem, PROTOCOL, *allocate(network, problem)).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()


def main(steps: int = 500, draws: int = 1000, seed: int = 0) -> dict[str, float]:
    """Each method's mean rate on unseen draws, as a percentage of the mean proven bound."""
    torch.manual_seed(seed)
    network = nn.Sequential(Layer(3, 32), nn.ReLU(), Layer(32, 32), nn.ReLU(), Layer(32, 3))
    unseen = draw(TEST_SEED, draws)

    @torch.no_grad()
    def rounded() -> mt.Solution:
        return mt.round_allocation(unseen, PROTOCOL, *allocate(network, unseen))

    solutions = {name: mt.solve(unseen, PROTOCOL, name) for name in ("greedy+equal", "greedy+separate")}
    solutions["untrained network"] = rounded()
    train(network, steps)
    solutions["trained network"] = rounded()

    bound, percentages = mt.upper_bound(unseen, PROTOCOL), {}
    for name, solution in solutions.items():
        rates = solution.objective * solution.feasible
        ratio = rates.mean() / bound.mean()
        error = 1.96 * (rates - ratio * bound).std() / draws**0.5 / bound.mean()
        percentages[name], feasible = 100 * ratio.item(), solution.feasible.sum()
        print(f"{name:<19}{percentages[name]:.2f} ± {100 * error:.2f}% of the bound, {feasible} feasible")
    return percentages


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="of the first weights; default: %(default)s")
    main(**vars(parser.parse_args()))
