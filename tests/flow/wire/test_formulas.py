"""Arithmetic on signals: what it wires, how it fuses, and how it is saved, counted and refused."""

import json
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy import signal, special

from blocks import FIR, Conjugate, Decimator, Delay, Formula, Gain, Magnitude, Real
from flow import Graph, GraphError, Stream, cost, frequency_response
from flow._backend.native.runtime import jit

RNG = np.random.default_rng(0)
X = RNG.normal(size=203)
Z = X + 1j * RNG.normal(size=203)


def wired(function, *widths):
    graph = Graph()
    graph.output("y", function(*(graph.input(f"x{k}", width=w) for k, w in enumerate(widths or [None]))))
    return graph


def boxes(graph):
    return [block.label() for _, block in graph.to_networkx().nodes(data="block") if hasattr(block, "label")]


def decibels(x, least=1e-12):
    return 10 * np.log10(np.maximum(x * x, least))


def late(x, samples=1):
    return (
        np.concatenate([0 * x[:samples], x[:-samples]]) if isinstance(x, np.ndarray) else x >> Delay(samples)
    )


@pytest.mark.parametrize(
    ("function", "label"),
    [
        (decibels, "10·log₁₀(max(x², 10⁻¹²))"),
        (lambda x: np.where(x >= 0, 1.0, -1.0), "where(x ≥ 0, 1, −1)"),
        (lambda x: x - x**3 / 3, "x − x³/3"),
        (lambda x: 1 - (2 - x), "1 − (2 − x)"),
        (lambda x: 1 / (2 * (1 + abs(x))), "1/(2·(1 + |x|))"),
        (lambda x: 10 ** (-x / 20), "10^(−x/20)"),
        (lambda x: np.exp(2j * np.pi * x), "exp(2πj·x)"),
        (lambda x: (-2 * x + 1) * -3, "(−2·x + 1)·(−3)"),
        (lambda x: ((x > 0) & ~(x > 1)) * x, "(x > 0 and not(x > 1))·x"),
        (lambda x: np.clip(np.sqrt(x**2 + 1), None, 1.5), "min(√(x² + 1), 1.5)"),
        (lambda x: np.round(x, 1), "round(x·10)/10"),
        (lambda x: np.angle(x + (1 - 2j), deg=True), "arg(x + 1−2j)·57.3"),
    ],
)
def test_one_function_serves_arrays_and_signals_as_one_box_and_one_step(function, label):
    graph = wired(function)
    stream = graph.compile()
    assert (boxes(graph), len(stream.schedule)) == ([label], 1)
    np.testing.assert_allclose(stream.process(X), function(X), 1e-14, 1e-15)


def test_a_signal_that_is_named_or_used_elsewhere_stays_a_wire():
    graph = Graph()
    power = graph.input("x") ** 2
    floor = np.maximum(power, 0.1).named("floor")
    graph.output("level", 10 * np.log10(floor))
    assert boxes(graph) == ["max(x², 0.1)", "10·log₁₀(x)"]
    graph.output("power", power >> Delay(1))
    graph.output("again", graph.signal("Formula3"))
    assert boxes(graph) == ["x²", "max(x, 0.1)", "10·log₁₀(x)", "z⁻¹"]
    level = 10 * np.log10(np.maximum(X**2, 0.1))
    np.testing.assert_allclose(graph.run(X), [level, late(X**2), level], 1e-14)


def test_a_summer_or_multiplier_where_two_signals_meet_is_drawn_as_itself():
    assert boxes(wired(lambda a, b: a + 0.5 * np.tanh(b), None, None)) == ["0.5·tanh(x)", "+"]
    assert boxes(wired(lambda a, b: a * np.exp(b), None, None)) == ["exp(x)", "×"]
    assert boxes(wired(lambda a, b: np.sqrt(a * a + b * b), None, None)) == ["√(x₀² + x₁²)"]
    assert boxes(wired(lambda *x: np.tanh(sum(x)), *[None] * 30)) == ["+"] * 29 + ["tanh(x)"]
    assert boxes(wired(lambda *x: sum(map(np.tanh, x)), *[None] * 3)).count("tanh(x)") == 3
    assert boxes(wired(lambda x: abs(2 * x * x - x))) == ["2", "×", "+", "|·|"]


def test_linear_arithmetic_stays_linear():
    def linear(x):
        parts = [np.add(x, np.negative(x) / 2), np.float64(2) * np.conj(x), 0 - np.multiply(x, 3), +x - 0]
        return sum(parts) + np.real(x) + np.imag(x) + np.divide(x.real, Fraction(1, 4)) - x.conj()

    np.testing.assert_allclose(frequency_response(wired(linear), [0.1]), [4.5])
    np.testing.assert_allclose(wired(linear).run(Z), linear(Z).astype(complex))


@pytest.mark.parametrize("width", [1, 2, 3, 19, 600])
def test_lanes_and_types_are_as_in_numpy(width):
    ramp = np.arange(width) / width
    v, x = RNG.normal(size=(45, width)).astype(np.float32), X[:45].astype(np.float32)
    y = wired(lambda v: np.maximum(ramp - v, 0) * (ramp + 1j), width).run(v)
    assert y.dtype == np.complex64
    np.testing.assert_allclose(y, np.maximum(ramp - v, 0) * (ramp + 1j), atol=1e-6)
    y = wired(lambda v, x: np.where(v > x, ramp, late(x)), width, None).run(v, x)
    np.testing.assert_array_equal(
        y, np.where(v > x[:, None], np.float32(ramp), late(x)[:, None]), strict=True
    )


def test_neighboring_gains_sums_and_delays_are_one_step():
    def chain(z):
        product = z * (z >> Delay(3) >> Conjugate())
        bent = (product >> Gain(2j) >> Real()) >> Formula("tanh(x)")
        return ((bent + (z >> Magnitude())) >> Gain(0.5) >> Formula("x / (1 + x * x)")) - late(z, 2)

    stream = wired(chain).compile(complex)
    assert len(stream.schedule) == 1
    inner = 0.5 * (np.tanh((2j * Z * late(Z, 3).conj()).real) + abs(Z))
    np.testing.assert_allclose(stream.process(Z), inner / (1 + inner**2) - late(Z, 2), 1e-13)


def test_a_delay_after_a_formula_starts_from_zero():
    graph = wired(lambda x: np.sqrt(late(np.exp(x), 2) + np.exp(late(x))))
    np.testing.assert_allclose(graph.run(X), np.sqrt(late(np.exp(X), 2) + np.exp(late(X))), 1e-15)


def test_a_fused_zero_gain_still_blocks_a_nan():
    graph = Graph.of(Formula("log(x)") >> Gain([0, 1]) >> Formula("x + 1"))
    np.testing.assert_array_equal(graph.run([-1.0, 1.0]), [[1, np.nan], [1, 1]])


def random_graph(rng):
    graph = Graph()
    pool, back = [graph.input("x")], graph.feedback()
    steps = [
        lambda a, b: np.cos(a.real),
        lambda a, b: 1 - a,
        lambda a, b: a * b / 2,
        lambda a, b: a - b,
        lambda a, b: a >> Gain([0.5, 1j, [0.5, -1], 0][rng.integers(4)]),
        lambda a, b: a >> Delay(int(rng.choice([0, 1, 2, 40]))),
        lambda a, b: a >> Delay(1),
        lambda a, b: a >> FIR([0.5, 0.25]),
        lambda a, b: a >> Conjugate(),
        lambda a, b: a >> Formula("abs(x) - 0.5"),
        lambda a, b: a + 0.25 * np.tanh(back.real >> Delay(int(rng.choice([1, 50])))),
    ]
    for _ in range(12):
        pool.append(steps[rng.integers(len(steps))](pool[-rng.integers(1, 3) % len(pool)], rng.choice(pool)))
    back.close(rng.choice(pool))
    graph.output("y", pool[-1])
    graph.output("other", rng.choice(pool))
    return graph


@pytest.mark.parametrize("seed", range(8))
def test_fusing_changes_no_result_and_loses_no_state(seed, tmp_path):
    dtype, tolerances = (np.float32, (1e-4, 1e-5)) if seed % 2 else (np.float64, (1e-11, 1e-13))
    graph, x = random_graph(np.random.default_rng(seed)), X
    whole, plain = graph.compile(dtype).process(x), graph.compile(dtype, optimize=False)
    stream = graph.compile(dtype)
    first = stream.process(x[:77])
    plain.process(x[:77])
    states = stream._snapshot().state, plain._snapshot().state
    assert states[0].keys() == states[1].keys()
    for name in states[0]:
        np.testing.assert_allclose(states[0][name], states[1][name], *tolerances)
    stream.checkpoint(tmp_path / "state")
    rest = Stream.restore(tmp_path / "state").process(x[77:])
    for y, a, b, expected in zip(whole, first, rest, plain.process(x[77:]), strict=True):
        np.testing.assert_array_equal(y, np.concatenate([a, b]))
        np.testing.assert_allclose(b, expected, *tolerances)


@pytest.mark.parametrize("seed", range(8))
def test_fusing_changes_nothing_that_a_nan_reaches(seed, monkeypatch):
    graph, x = random_graph(np.random.default_rng(seed)), np.where(np.arange(len(X)) == 100, np.nan, X)
    fused = graph.run(x)
    monkeypatch.setattr("flow._passes.optimize.fuse_formulas", lambda net: None)
    for y, expected in zip(fused, graph.run(x), strict=True):
        np.testing.assert_allclose(y, expected, 1e-11, 1e-13)


def test_formulas_that_are_not_zero_at_zero_share_out_between_workers():
    graph, x = Graph.of(Formula("cos(x)") >> FIR(np.ones(9)) >> Decimator(3)), RNG.normal(size=400_000)
    np.testing.assert_allclose(
        graph.run(x, workers=2), signal.lfilter(np.ones(9), 1, np.cos(x))[::3], atol=1e-13
    )


def test_constants_are_data():
    def limiter(x):
        return x >> Delay(2) >> Gain(2, name="drive") >> Formula("minimum(x, top)", top=1, name="limiter")

    wired(decibels).compile()
    stream = wired(limiter).compile()
    stream.process(X[:50])
    known = set(jit._loaded)
    stream.retune("limiter", top=0.25)
    stream.retune("drive", gain=0)
    stream.retune("drive", gain=3)
    meter = wired(lambda x: decibels(x, 0.5)).compile()
    meter.retune("Formula1", c0=20)
    assert set(jit._loaded) <= known
    np.testing.assert_array_equal(stream.process(X[50:]), np.minimum(3 * late(X, 2), 0.25)[50:])
    np.testing.assert_allclose(meter.process(X), 2 * decibels(X, 0.5), 1e-14)


def test_a_long_run_of_arithmetic_is_cut_into_pieces():
    def logistic(x):
        for _ in range(400):
            x = 2.5 * x * (1 - x)
        return x

    np.testing.assert_allclose(wired(logistic).run([0.1, 0.9]), 0.6, 1e-14)


def test_formulas_are_saved_as_text_that_is_checked_and_never_run(tmp_path):
    graph, path = wired(lambda x: np.where(x > [0, 1], decibels(x), -np.inf)), tmp_path / "graph.json"
    graph.save(path)
    for twin in Graph.load(path), pickle.loads(pickle.dumps(graph)):
        np.testing.assert_array_equal(twin.run(X), graph.run(X))
    document = json.loads(path.read_text())
    for text in (
        "open('made', 'w')",
        "x.real + c0",
        "x +",
        "x0 + x1",
        "-" * 3000 + "x",
        "x+" * 1500 + "x",
        7,
        "x",
    ):
        document["blocks"][0]["parameters"]["formula"] = text
        path.write_text(json.dumps(document))
        with pytest.raises(GraphError, match=r"block 0.*formula"):
            Graph.load(path)


@pytest.mark.parametrize(
    ("text", "constants", "message"),
    [
        ("erf(x)", {}, "cannot hold 'erf'.*Custom"),
        ("0 < x < 1", {}, "cannot hold"),
        ("x * volume", {}, "volume=..."),
        ("x", {"spare": 1}, "does not use its constant 'spare'"),
        ("x0 + x2", {}, "none left out"),
        ("2", {}, "uses none"),
        ("maximum(x)", {}, "takes 2"),
        ("x * sin", {"sin": 1}, "cannot be called 'sin'"),
        ("a + b * x", {"a": [1, 2], "b": [1, 2, 3]}, "2 and 3 lanes"),
        ("x + 1" + "0" * 400, {}, "must be numbers"),
    ],
)
def test_a_bad_formula_says_what_would_fix_it(text, constants, message):
    with pytest.raises(ValueError, match=message):
        Formula(text, **constants)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (np.arcsinh, "np.arcsinh is not supported.*Custom"),
        (np.sinc, "np.sinc is not supported.*Custom"),
        (np.fft.fft, "np.fft.fft is not supported.*Custom"),
        (special.erf, "^erf is not supported.*Custom"),
        (math.sin, "Custom"),
        (np.add.accumulate, "accumulate.*Custom"),
        (np.sum, "axis=-1"),
        (lambda x: x // 2, "np.floor.*Custom"),
        (lambda x: np.exp(x, out=np.zeros(3)), "out="),
        (lambda x: max(x, 0), "np.maximum"),
        (lambda x: np.where(x == 0, 1, x), "np.equal"),
        (lambda x: np.maximum(x, Delay(1)), "does not support ufuncs|signals and numbers"),
        (lambda x: np.where(x > 0, x, None), "numbers"),
        (lambda x: x + "one", "unsupported operand"),
    ],
)
def test_what_signals_cannot_do_says_so(function, message):
    with pytest.raises(TypeError, match=message):
        wired(function)


def test_faults_of_shape_and_type_name_the_formula():
    with pytest.raises(GraphError, match=r"Formula1.*floor takes real numbers"):
        wired(np.floor).compile(complex)
    with pytest.raises(GraphError, match=r"Formula1.*2 and 3 lanes"):
        wired(lambda v: v - [1, 2], 3).compile()


def test_signals_are_still_ordinary_objects():
    graph = Graph()
    a, b = graph.input("a"), graph.input("b")
    assert a and a != b and len({a, b, a}) == 2 and a not in [np.float64(1), b] and np.ndim(a) == 0
    graph.output("y", np.dot([2, 3], np.stack([a, b])) + np.sum([a, b]))
    assert graph.run([1], [10]).tolist() == [43]


@pytest.mark.parametrize(
    ("function", "dtype", "expected"),
    [
        (lambda x: x * x, float, (1, 0, {})),
        (lambda x: x * x, complex, (4, 2, {})),
        (abs, complex, (2, 1, {})),
        (lambda x: x - x**3 / 3, float, (3, 1, {})),
        (lambda x: 1 - 1j * x * -1, complex, (0, 1, {})),
        (lambda x: decibels(x >> Decimator(2)), float, (1, 0, {"maximum": 0.5, "log10": 0.5})),
        (lambda x: np.exp(x) * [1, 2, 3] / (np.exp(x) + 1), float, (2, 1, {"exp": 1, "divide": 3})),
    ],
)
def test_cost_counts_formulas(function, dtype, expected):
    counted = cost(wired(function), dtype=dtype)
    assert (counted.multiplies, counted.additions, counted.functions) == expected
