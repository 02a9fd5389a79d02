"""The functions of a formula against NumPy in its widest precision, in tiles and inside loops."""

import math
import sys
from fractions import Fraction

import numpy as np
import pytest

from blocks import Delay, Formula
from flow import Graph

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
each_precision = pytest.mark.parametrize("real", [np.float32, np.float64])

OF_ONE = [
    np.exp,
    np.log,
    np.log2,
    np.log10,
    np.sqrt,
    np.sin,
    np.cos,
    np.tan,
    np.arctan,
    np.tanh,
    np.sign,
    np.round,
    np.abs,
    np.angle,
]
SPECIAL = [0.0, -0.0, 1, -1, 0.5, -0.5, 2, -2, 3, -3, 2.5, np.inf, -np.inf, np.nan, 1e30, -1e30]
COUNT = 3000


def run(functions, *arrays):
    graph = Graph()
    signals = [graph.input(f"x{k}") for k in range(len(arrays))]
    for k, function in enumerate(functions):
        graph.output(f"y{k}", function(*signals))
    outputs = graph.run(*arrays)
    return zip(functions, outputs if len(functions) > 1 else [outputs], strict=True)


def numbers(real, seed=0):
    """Every size of normal number, and the places where the functions are hardest."""
    rng, info = np.random.default_rng(seed), np.finfo(real)
    kinds = [
        np.ldexp(rng.uniform(1, 1.999, COUNT), rng.integers(info.minexp, info.maxexp, COUNT)),
        rng.uniform(0, 2, COUNT),
        rng.uniform(0, 25, COUNT),
        1 + rng.normal(size=COUNT) * 10 ** rng.uniform(-8, 0, COUNT),
        rng.uniform(0, 1.05 * np.log(info.max), COUNT),
        np.round(2 ** rng.uniform(0, 24, COUNT)) * (np.pi / 2),
    ]
    return (rng.permutation(np.concatenate(kinds)) * rng.choice([-1, 1], 6 * COUNT)).astype(real)


def paired(re, im):
    return np.stack([re, im], axis=1).view(np.result_type(re, np.complex64))[:, 0]


def all_pairs(values):
    return np.repeat(values, len(values)), np.tile(values, len(values))


def worst(y, function, *arrays):
    """The largest error in units in the last place. A stream may flush to zero what is not normal."""
    exact = function(*(x.astype(np.result_type(x, np.longdouble)) for x in arrays))
    info = np.finfo(y.dtype)
    ordinary = (abs(exact) < info.max) & (
        abs(exact) > info.tiny * (1 / info.eps if y.dtype.kind == "c" else 1)
    )
    if y.dtype.kind == "f":
        np.testing.assert_allclose(y[~ordinary], exact[~ordinary].astype(y.dtype), 0, info.tiny)
    assert ordinary.sum() > len(y) / 4
    return (abs(y - exact) / np.spacing(abs(exact).astype(info.dtype)))[ordinary].max()


def assert_like_numpy(y, expected, what, signs=True):
    assert y.dtype == expected.dtype or expected.dtype == bool, what
    for part in np.real, np.imag:
        ours, theirs = part(y), part(expected).astype(y.real.dtype)
        np.testing.assert_allclose(ours, theirs, 8 * np.finfo(y.dtype).eps, err_msg=str(what))
        known = ~np.isnan(expected)
        assert not signs or (np.signbit(ours) == np.signbit(theirs))[known].all(), what


@each_precision
def test_real_functions_are_within_four_units_in_the_last_place(real):
    x = numbers(real)
    powers = [lambda x, n=n: x**n for n in (-3, -2, 3, 4, 7)]
    for function, y in run([*OF_ONE, np.log1p, np.floor, *powers], x):
        assert worst(y, function, x) <= 4, function


@each_precision
def test_functions_of_two_are_too(real):
    x, other = numbers(real), numbers(real, 1)
    for function, y in run([np.arctan2, np.hypot, np.divide, np.power], x, other):
        assert worst(y, function, x, other) <= 4, function
    # Powers that use up the whole range magnify the error of a logarithm the most.
    exponent = (np.linspace(-1, 1, len(x)) * np.log(np.finfo(real).max) / np.log(abs(x))).astype(real)
    for function, y in run([np.power], abs(x), exponent):
        assert worst(y, function, abs(x), exponent) <= 4


@each_precision
def test_the_remainder_is_exact(real):
    a, b = np.c_[[numbers(real), numbers(real, 1)], all_pairs(real(SPECIAL))]
    normal = ~(abs(b) < np.finfo(real).tiny / np.finfo(real).eps ** 2) | (b == 0)
    ((_, y),) = run([np.remainder], a[normal], b[normal])
    np.testing.assert_array_equal(y, (a % b)[normal])
    assert (np.signbit(y) == np.signbit(b[normal]))[~np.isnan(y)].all()


def test_log1p_of_complex_numbers_keeps_the_digits_of_small_ones():
    z = np.exp(1j * np.arange(50)) * np.geomspace(1e-30, 1e-6, 50)
    z, wanted = np.r_[z, 3 - 1j, -1, -5], np.r_[z - z**2 / 2 + z**3 / 3, np.log([4 - 1j, 0, -4])]
    np.testing.assert_allclose(Graph.of(Formula("log1p(x)")).run(z), wanted, 1e-15)


def test_the_measure_notices_five_units():
    x = numbers(np.float64)
    assert worst(np.tanh(x) + 5 * np.spacing(np.tanh(x)), np.tanh, x) > 4


def off_a_quarter_turn(x):
    """How far x is from a multiple of π/2, with π to 1,200 bits by the Bailey-Borwein-Plouffe series."""
    weights = {1: 4, 4: -2, 5: -1, 6: -1}
    quarter = Fraction(
        sum((w << 1200 - 4 * k) // (8 * k + j) for k in range(300) for j, w in weights.items()), 2 << 1200
    )
    return float(abs(Fraction(x) - round(Fraction(x) / quarter) * quarter))


def test_the_double_nearest_to_a_multiple_of_a_quarter_turn():
    x = np.array([math.ldexp(6381956970095103, 797), 1e22, np.finfo(float).max])
    (_, sine), (_, cosine) = run([np.sin, np.cos], x)
    np.testing.assert_allclose(sine, np.sin(x), rtol=1e-15)
    np.testing.assert_allclose(abs(cosine[0]), off_a_quarter_turn(x[0]), rtol=5e-16)


@each_precision
def test_exact_results_are_exact(real):
    n = np.arange(11, dtype=real)
    assert Graph.of(Formula("log10(x)")).run(real([10**k for k in range(11)])).tolist() == n.tolist()
    assert Graph.of(Formula("log2(x)")).run(2**n).tolist() == n.tolist()
    assert Graph.of(Formula("10 ** x")).run(n).tolist() == [10**k for k in range(11)]


@each_precision
def test_complex_functions_are_as_close_to_their_magnitude(real):
    if np.finfo(real).eps == np.finfo(np.longdouble).eps:
        pytest.skip("NumPy has no wider precision here, and its own error would count against ours")
    z, w = paired(numbers(real), numbers(real, 1)), paired(numbers(real, 2), numbers(real, 3))
    for function, y in run(OF_ONE, z):
        assert worst(y, function, z) <= 4, function
    circle = np.exp(1j * np.linspace(0.01, 6, 500)).astype(z.dtype)
    z, w = circle * real(1.5), circle[::-1] + real(0.25)
    for function, y in run([np.divide, np.power, lambda z, w: z**5 / w**-2], z, w):
        np.testing.assert_allclose(y, function(z, w), 16 * np.finfo(real).eps)


@each_precision
def test_special_values_are_those_of_numpy(real):
    x = np.array(SPECIAL, real)
    for function, y in run(
        [*OF_ONE, np.log1p, np.floor, *(lambda x, n=n: x**n for n in (-1, 0, 0.5, 2, 7))], x
    ):
        assert_like_numpy(y, function(x), function)
    for function, y in run([np.arctan2, np.hypot, np.divide, np.power], *all_pairs(x)):
        assert_like_numpy(y, function(*all_pairs(x)), function)


@pytest.mark.skipif(sys.platform == "win32", reason="NumPy's own special values are not those of C99 here")
@each_precision
def test_complex_special_values_are_too(real):
    z = paired(*all_pairs(np.array(SPECIAL, real)))
    for function, y in run(OF_ONE, z):  # C leaves open the sign of a zero that comes of an infinity
        assert_like_numpy(y, function(z), function, signs=False)
        assert_like_numpy(y[np.isfinite(z)], function(z[np.isfinite(z)]), function)


@pytest.mark.parametrize("kind", [float, complex])
def test_order_and_choice_are_those_of_numpy(kind):
    x = np.array([0, 1, -2, np.inf, np.nan])
    a, b = all_pairs(x if kind is float else paired(*all_pairs(x)))
    functions = [np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal, np.minimum]
    functions += [np.maximum, np.logical_and, np.logical_or, lambda a, b: np.where(a, b, 7)]
    functions += [lambda a, b: np.clip(a, -1, b)] * (kind is float)
    for function, y in run(functions, a, b):
        assert_like_numpy(y, function(a, b), function, signs=False)


@pytest.mark.parametrize("width", [None, 3])
def test_a_loop_gets_the_bits_that_a_tile_gets(width):
    def everything(x):
        return np.sin(x) * np.tanh(x) - np.arctan2(np.cos(x), np.log(abs(x))) / abs(x) ** 0.01

    graph = Graph()
    x, back = graph.input("x", width=width), graph.feedback()
    y = everything(np.where((back >> Delay(1)) > np.inf, 0, x))
    back.close(y)
    graph.output("loop", y)
    graph.output("tile", everything(x))
    stream = graph.compile()
    assert "all inline" in repr(stream.schedule)
    x = numbers(np.float64)
    np.testing.assert_array_equal(*stream.process(x.reshape(-1, width) if width else x))
