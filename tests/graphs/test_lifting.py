"""Random lifting banks, against the inverse that undoing each step gives in exact arithmetic."""

import functools
from fractions import Fraction

import numpy as np
import pytest

import flow
import graphs
from blocks import FIR, CommutatorIn, Decimator, PolynomialMatrix
from support.hard_graphs import seeds

pytestmark = pytest.mark.filterwarnings("ignore:.*does not reconstruct")
SEEDS = seeds(12)


def times(left, right):
    result = np.zeros((len(left) + len(right) - 1, *left.shape[1:]), object)
    for i, j in np.ndindex(len(left), len(right)):
        result[i + j] += left[i].dot(right[j])
    return result


def lifting(seed, draw, most_steps=8):
    """E(z) and its inverse, as exact numbers."""
    rng = np.random.default_rng(seed)
    size, steps, undone = int(rng.integers(2, 5)), [], []
    for k in range(rng.integers(2, most_steps + 1)):
        step = np.zeros((rng.integers(1, 4), size, size), object)
        step[:, k % size, (k + rng.integers(1, size)) % size] = [draw(rng) for _ in step]
        for factors, signed in (steps, step.copy()), (undone, -step):
            signed[0] += np.eye(size, dtype=int)
            factors.append(signed)
    return functools.reduce(times, steps[::-1]), functools.reduce(times, undone)


def whole(rng):
    return int(rng.integers(-5, 6))


def quarters(rng):
    return Fraction(int(rng.integers(-12, 13)), 4)


def gaussian(rng):
    return complex(*rng.integers(-2, 3, 2))


def any_real(rng):
    return Fraction(rng.uniform(-3, 3))


def rounded(matrices):
    values = matrices.astype(complex)
    return values if values.imag.any() else values.real


def both_ways(e):
    bank = graphs.polyphase_bank(e)
    assert bank.synthesis is not None, bank.note
    return bank, graphs.derive_synthesis(CommutatorIn(e.shape[1]) >> PolynomialMatrix(e), real=False)


@pytest.mark.parametrize("draw", [whole, quarters, gaussian])
@pytest.mark.parametrize("seed", SEEDS)
def test_exact_steps_give_whole_numbers_back_to_the_bit(seed, draw):
    e, r = map(rounded, lifting(seed, draw, 8 if draw is whole else 6))
    size, x = e.shape[1], np.random.default_rng(seed).integers(-3, 4, 120)
    banks = both_ways(e)
    found = banks[0].synthesis.to_networkx().nodes
    (block,) = (found[name]["block"] for name in ("R", "R(z)") if name in found)
    matrices = block.matrices if isinstance(block, PolynomialMatrix) else block.matrix[None]
    assert np.array_equal(matrices, r[: len(matrices)]) and not r[len(matrices) :].any()
    for bank in banks:
        assert bank.gain == 1 and bank.delay <= size - 1
        assert bank.exact or "rounding is magnified" in bank.note
        if abs(e).sum() * abs(r).sum() < 2**48 * (1 if draw is not quarters else 2**-20):
            assert np.array_equal(bank.round_trip.run(x)[bank.delay :], x[: len(x) - bank.delay])


@pytest.mark.parametrize("seed", SEEDS)
def test_rounded_steps_come_as_close_as_their_conditioning_allows(seed):
    e, r = map(rounded, lifting(seed, any_real))
    x = np.random.default_rng(seed).standard_normal(200)
    for bank in both_ways(e):
        error = abs(bank.round_trip.run(x)[bank.delay :] - x[: len(x) - bank.delay]).max()
        assert error < 1e-15 * abs(e).sum() * abs(r).sum() + 1e-13
        assert error < 1e-9 if bank.exact else "rounding is magnified" in bank.note


@pytest.mark.parametrize("seed", SEEDS)
def test_a_factor_with_a_zero_is_not_taken_for_lifting(seed):
    e = lifting(seed, whole)[0]
    factor = np.zeros((2, *e.shape[1:]), object)
    factor[0], factor[1, 0, 0] = np.eye(e.shape[1], dtype=int), 2  # the determinant becomes 1 + 2/z
    e = rounded(times(factor, e))
    assert "not a single power of z" in graphs.polyphase_bank(e).note
    with pytest.raises(flow.GraphError, match="no exact synthesis"):
        graphs.derive_synthesis(CommutatorIn(e.shape[1]) >> PolynomialMatrix(e))


def test_two_steps_of_a_hundred():
    e = np.array([[[1, 100], [0, 1]], [[0, 0], [100, 10000]]])
    filters = e.transpose(1, 0, 2).reshape(2, 4)
    for bank in (
        *both_ways(e),
        graphs.filter_bank(filters),
        graphs.derive_synthesis(FIR(filters) >> Decimator(2)),
    ):
        assert bank.round_trip.run([5, -7, 3, 0]).tolist() == [0, 5, -7, 3]
        assert bank.exact == flow.check_reconstruction(bank.round_trip).perfect


def test_a_matrix_that_is_singular_but_for_rounding_has_no_inverse():
    assert graphs.polyphase_bank(np.outer([1, 3, 0.7], [0.1, 0.2, 0.9])).synthesis is None
    assert graphs.polyphase_bank([[1, 2], [2, 4]]).synthesis is None
