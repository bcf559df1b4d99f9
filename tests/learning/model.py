"""The smooth and the relaxed rate as their definitions read, in NumPy."""

import numpy as np

from tests.support import effective_snr


def plain_rate(protocol, A, B, C, smoothing=0):
    if not smoothing:
        return np.log1p(effective_snr(protocol, A, B, C)) / np.log(4)
    m = 0.5 / smoothing
    cap = (A**m + B**m) ** (1 / m) if protocol == "adf" else B
    with np.errstate(divide="ignore"):
        return np.log1p(((A + C) ** -m + cap**-m) ** (-1 / m)) / np.log(4)


def plain_contributions(problem, protocol, share, p, q, smoothing=0):
    C = (problem.gain_rd * q)[..., None, :]
    return share * plain_rate(protocol, problem.gain_sd * p, problem.gain_sr * p, C, smoothing) / p.shape[-1]


def random_scores(problem, seed=0):
    rng, gains = np.random.default_rng(seed), (problem.gain_sd, problem.gain_sr, problem.gain_rd)
    return [rng.normal(size=gain.shape).astype(gain.dtype) for gain in gains]
