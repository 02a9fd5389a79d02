"""Functions of a number a, a real vector v and a complex vector z that can be traced; and users' blocks."""

import numpy as np

from blocks import Block
from blocks.model import weighted_sum

START = {"a": np.array(0.0), "v": np.zeros(3), "z": np.zeros(3, complex)}


def others(seed):
    rng = np.random.default_rng(seed)
    return np.array(rng.uniform(0.1, 0.9)), rng.uniform(-1, 1, 3), rng.normal(size=6).view(complex)


def assigned(a, v, z):
    taps = v.copy()
    view = taps[1:]
    view *= a
    taps[0] = 1
    before = after = a + 1
    after += 1
    return np.append(taps, before * after)


REAL = "sqrt exp expm1 log log1p log2 log10 exp2 sin cos tan arcsin arccos arctan sinh cosh tanh radians"
FOLLOWED = {
    "functions": lambda a, v, z: [getattr(np, name)(a) for name in REAL.split()],
    "arithmetic": lambda a, v, z: (1 - v) / (2 + a) * -v + a**v + v**2 + np.square(v) + np.reciprocal(a),
    "decibels": lambda a, v, z: 10 ** (v / 20),
    "angles": lambda a, v, z: np.arctan2(v, a) + np.hypot(v, a) + np.angle(z) + abs(z) + abs(v),
    "limits": lambda a, v, z: np.clip(v, -a, 0.5) + np.minimum(a, 0.5) + np.maximum(v, 0) * np.sign(v),
    "steps": lambda a, v, z: np.floor(5 * v) + np.ceil(3 * v) + np.round(7 * v) + v,
    "choice": lambda a, v, z: np.where((v > 0) & ~(v >= a) | (v == 2), z, v) + np.where([1, 0, 1], v, 3),
    "truth": lambda a, v, z: ((v > 0) + (v <= a)) * a + (v != 0) * v,
    "complex": lambda a, v, z: (z * z.conj() - np.exp(2j * v) * a) / (z + 1j) + z**3 - z.imag + v / z,
    "moves": lambda a, v, z: np.concatenate([np.roll(v, 1)[::-1], np.pad(z, 1), np.tile(a, 2), [2, a]]),
    "matrices": lambda a, v, z: np.stack([v, -v]).T @ np.array([[1, a], [0, 2]]) + np.diag(v)[:, :2],
    "sums": lambda a, v, z: np.convolve(v / (4 + v.sum()), [1, a]) + np.cumsum(v)[-1] + np.dot(z, v),
    "objects": lambda a, v, z: np.r_[1, a, np.cos(np.asarray(v))] * np.array([a, 1, 2, 3, 4]) + np.asarray(a),
    "assigned": assigned,
}


def own_block(terms, value, prepare=lambda self, a: None, name="own"):
    """A user's block with one coefficient, a, and the terms that `terms` makes of the block."""

    class Own(Block):
        coefficient_axes = {"a": np.ndim(value)}  # noqa: RUF012

        def __init__(self, a, *, name=None):
            self.a = a
            prepare(self, a)
            super().__init__(name=name)

        def equations(self, inputs):
            return [weighted_sum("y0", *terms(self))]

    return Own(value, name=name)
