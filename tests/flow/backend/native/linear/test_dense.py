"""The kernel of very large matrices, tried on small ones."""

import numpy as np
import pytest

import blocks as b
from blocks.model import _terms
from flow import Graph
from flow._backend.native.linear import dense

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(dense, "_FEWEST_TERMS", 1)
    monkeypatch.setattr(_terms, "_PIECE", 100)


def noise(shape, dtype):
    values = RNG.standard_normal(shape)
    return (values + 1j * RNG.standard_normal(shape) if np.dtype(dtype).kind == "c" else values).astype(dtype)


@pytest.mark.parametrize("weights", [float, complex])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(32, 5), (33, 50), (95, 17)])
def test_it_multiplies_with_the_same_bits_in_any_chunks(shape, dtype, weights):
    matrix, x = noise(shape, weights), noise((29, shape[1]), dtype)
    stream = Graph.of(b.Matrix(matrix)).compile(dtype)
    assert "dense" in stream.schedule.steps[0].kernel
    y = stream.process(x)
    np.testing.assert_allclose(y, x @ matrix.T, atol=200 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(
        np.concatenate([stream.process(part) for part in np.split(x, [1, 6, 17])]), y
    )


def test_it_reads_the_past_and_a_zero_blocks_a_nan():
    matrix, x = noise((40, 12), float), noise(100, float)
    matrix[::3, 11] = matrix[1::3, 6] = 0  # the NaN comes to these two columns
    x[50] = np.nan
    stream = Graph.of(b.Framer(12, 5) >> b.Matrix(matrix)).compile()
    assert "dense" in stream.schedule.steps[-1].kernel
    frames = Graph.of(b.Framer(12, 5)).run(x)[:, None, :]
    assert np.isnan(frames[..., 11]).any()
    expected = np.where(matrix == 0, 0, matrix * frames).sum(axis=2)
    np.testing.assert_allclose(
        np.concatenate([stream.process(x[:33]), stream.process(x[33:])]), expected, atol=1e-13
    )
