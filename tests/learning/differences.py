"""Finite differences, and problems that hold every combination of zeros."""

import itertools

import numpy as np

import marc_jax as mj


def slope(function, step=1e-5):
    """The derivative of `function` at 0 from the right, to second order, so that it also holds at zeros."""
    return (4 * function(step) - function(2 * step) - 3 * function(0.0)) / (2 * step)


def elementwise_slopes(function, arrays):
    """An elementwise function's derivative in each of its arguments."""
    return [
        slope(lambda step, moved=moved: function(*(x + step * (i == moved) for i, x in enumerate(arrays))))
        for moved in range(len(arrays))
    ]


def gradient(function, arrays):
    """A scalar function's derivative in each entry of each of its arguments."""

    def along(moved, unit):
        return slope(lambda step: function(*(x + step * unit if x is moved else x for x in arrays)))

    return [np.reshape([along(x, unit.reshape(x.shape)) for unit in np.eye(x.size)], x.shape) for x in arrays]


def with_zeros(*points):
    """Each point with every subset of its coordinates set to 0: one array for each coordinate."""
    masks = np.array(list(itertools.product([1, 0], repeat=len(points[0]))))
    return list(np.concatenate([masks * np.array(point, float) for point in points]).T.copy())


def links_with_zeros():
    """Gains a, b, c and powers p, q: relay-limited, destination-limited, and with the relay the weaker."""
    return with_zeros((0.7, 1.9, 3.1, 1.3, 0.8), (0.4, 5.0, 0.6, 0.9, 1.7), (2.3, 0.5, 1.1, 0.6, 1.2))


def random_problem(batch=(), sources=3, subcarriers=5, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    gains = [(sources, subcarriers), (sources, subcarriers), (subcarriers,)]
    fields = [
        mean * rng.exponential(size=batch + shape) for mean, shape in zip((1, 4, 2), gains, strict=True)
    ]
    fields += [rng.uniform(0.5, 4, batch + shape) for shape in [(sources,), (), (sources,)]]
    return mj.Problem(*(np.asarray(field, dtype) for field in fields))
