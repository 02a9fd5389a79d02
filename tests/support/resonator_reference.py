"""Zhang's published tables and example banks, and the defining equations written out plainly."""

import csv
from pathlib import Path

import numpy as np

THIRD_OCTAVE = 0.5 * 2 ** (-(np.arange(16) + 0.5) / 3)
UNIFORM = 0.49 - 0.02 * np.arange(20)


def table(name):
    """The rows of a published table, with numbers as floats and empty cells left out."""
    with (Path(__file__).parents[1] / "graphs" / "zhang1992" / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    return [{k: v if k == "suspect" else float(v) for k, v in row.items() if v} for row in rows]


def circle(frequencies):
    return np.exp(2j * np.pi * np.asarray(frequencies))


def fifb_recursion(centers, gains, x):
    """y and e of the H form with all N resonators, one sample at a time."""
    z, s = circle(centers), np.zeros(len(centers), complex)
    y, e = np.empty((len(x), len(z)), complex), np.empty(len(x), complex)
    for n, sample in enumerate(x):
        y[n], e[n] = s, sample - s.sum()
        s = z * s + gains * z * e[n]
    return y, e


def fifb_transfer(z, gains, at):
    """H_i = N_i/D at the points `at`, none of which may be a center."""
    branches = gains * z / (at[:, None] - z)
    return branches / (1 + branches.sum(axis=1, keepdims=True))


def rfb_transfer(z, gains, at):
    """H_i = Z_i/(1 + Z) at the points `at`, none of which may be a center."""
    branches = gains * (at[:, None] + z) / (at[:, None] - z)
    return branches / (1 + branches.sum(axis=1, keepdims=True))


def impulse(length):
    return np.eye(1, length)[0]


def noise(length, seed=0):
    return np.random.default_rng(seed).standard_normal(length)


def set_distance(a, b):
    """How far the worst point of either set is from the other set."""
    distances = abs(np.asarray(a)[:, None] - np.asarray(b))
    return max(distances.min(axis=0).max(), distances.min(axis=1).max())
