"""Retuning, ramps, C setters, sensitivity and rounding all follow a block's own rule for its weights."""

import contextlib
import math
import pickle
import sys

import numpy as np
import pytest
from scipy import signal

import blocks as b
import flow
from blocks import model
from blocks.model import Equation, Expression, Shape, weighted_sum
from flow import Graph, GraphError, rewrite
from flow._passes.tunable.form import tunable_form
from flow._passes.tunable.trace import _verify, trace
from support.exported import Batch, call, numbers, tool
from support.scale import slow
from support.traced import FOLLOWED, START, others, own_block

X = np.random.default_rng(0).normal(size=120)


def one_pole(weight):
    return lambda self: [(1, "x0", 0), (weight(self), "y0", 1)]


def stable(self, a):
    if abs(a) >= 1:
        raise ValueError("the pole must lie inside the circle")


def derived(self, a):
    self.pole = np.cos(a)


def derived_by_value(self, a):
    self.pole = math.cos(a)


def designed(self):
    taps, _ = signal.butter(1, self.a)
    return [(taps[0], "x0", 0), (taps[1], "x0", 1)]


# The terms, what the constructor does, and whether there is a rule.
OWN = {
    "allpass": (lambda s: [(s.a, "x0", 0), (1, "x0", 1), (-s.a, "y0", 1)], None, True),
    "limited": (one_pole(lambda s: np.minimum(s.a, 0.6)), None, True),
    "like terms": (lambda s: [(s.a, "x0", 1), (s.a**2, "x0", 1), (1, "x0", 1)], None, True),
    "checked": (one_pole(lambda s: s.a), stable, True),
    "derived": (one_pole(lambda s: s.pole), derived, True),
    "derived by value": (one_pole(lambda s: s.pole), derived_by_value, False),
    "branch": (one_pole(lambda s: s.a if s.a < 0.6 else 0.0), None, False),
    "by type": (one_pole(lambda s: s.a if isinstance(s.a, np.ndarray) else 0.1), None, False),
    "scipy": (designed, None, False),
    "moving tap": (lambda s: [(s.a, "x0", int(4 * s.a)), (1, "x0", 4)], None, False),
}


def own(case, a=0.3):
    terms, prepare, _ = OWN[case]
    return own_block(terms, a, prepare or (lambda self, a: None))


@pytest.mark.parametrize("case", OWN)
def test_a_tunable_block_of_ones_own_runs_as_a_new_one_does(case):
    assert (tunable_form(own(case), [Shape()], False).rule is not None) == OWN[case][2]
    stream = Graph.of(own(case)).compile(tunable=["own"])
    engine = stream._engine
    for a in 0.8, 0.1:
        stream.retune("own", a=a)
        stream.reset()
        np.testing.assert_allclose(stream.process(X), Graph.of(own(case, a)).run(X), atol=1e-12)
    assert (stream._engine is engine) == (case != "moving tap")


@pytest.mark.parametrize("case", OWN)
def test_sensitivity_is_the_slope_of_the_response(case):
    f, step = [0.03, 0.2], 1e-6
    above, below = (flow.frequency_response(own(case, 0.3 + s), f) for s in (step, -step))
    np.testing.assert_allclose(flow.sensitivity(own(case), "own", f), (above - below) / (2 * step), 1e-7)


def test_sensitivity_is_exact_at_zero_and_at_a_quarter_turn():
    w = np.exp(-0.2j * np.pi)
    assert flow.sensitivity(own("allpass", 0.0), "own", [0.1]) == pytest.approx(1 - w * w, 1e-14)
    slope = flow.sensitivity(b.Resonator(0.25, 1, name="k"), "k", [0.1], parameter="frequency")
    assert slope == pytest.approx(2j * np.pi * 1j * w / (1 - 1j * w) ** 2, 1e-13)


def test_a_block_with_no_rule_ramps_its_weights_to_zero_and_can_be_copied_meanwhile():
    stream = Graph.of(own_block(lambda s: [(max(float(s.a), 0), "x0", 0), (1, "x0", 1)], 4.0)).compile()
    stream.retune("own", a=-1, ramp=4)
    assert stream.process([1, 1]).tolist() == [3, 3]
    assert stream.copy().process([1, 1, 1]).tolist() == [2, 1, 1]


class Picky(b.Gain):
    def check(self, inputs):
        if self.gain > 1:
            raise ValueError("the pole must lie inside the circle")


@pytest.mark.parametrize("ramp", [None, 10])
@pytest.mark.parametrize("tunable", [[], ["own"]])
@pytest.mark.parametrize(
    ("block", "change", "words"),
    [
        (own("checked"), {"a": 2.0}, "inside the circle"),
        (Picky(0.5, name="own"), {"gain": 2.0}, "inside the circle"),
        (b.IIR([1], [1, -0.5], name="own"), {"a": [0, 1]}, "must not be zero"),
        (b.SOS([1, 0, 0, 1, 0.5, 0], name="own"), {"sos": np.zeros((1, 6))}, "must not be zero"),
        (b.Mixer(0.1, name="own"), {"frequency": 1j}, "must be real"),
    ],
)
def test_what_the_block_refuses_a_retune_does(block, change, words, tunable, ramp):
    stream = Graph.of(block).compile(tunable=tunable)
    first = stream.process(X[:9])
    with pytest.raises(ValueError, match=words):
        stream.retune("own", ramp=ramp, **change)
    np.testing.assert_allclose(np.r_[first, stream.copy().process(X[9:])], Graph.of(block).run(X), atol=1e-13)


def follow(x, state, params):
    state[0] += params[0] * (x - state[0])
    return state[0]


BUILT_IN = [
    b.Gain([0, 1j]),
    b.FIR([[0, 1, 2], [0, 0, 3]]),
    b.PolyphaseBranch([0, 1, 2, 3, 4], 2, 0),
    b.IIR([1, 2j], [[2, 0, 0], [3, 0, 1]]),
    b.SOS([[0, 2, 3, 4, 0, 0], [1, 0, 1, 2, 0.5, 0]]),
    b.Matrix([[1, 0], [2j, 3], [4, 5]]),
    b.PolynomialMatrix(np.arange(8.0).reshape(2, 2, 2) // 4),
    b.WindowingCombiner([1, 2]),
    b.Window([0, 2]),
    b.Resampler([0, 1, 2, 3, 4], 3, 2),
    b.Resonator([0.25, 0.1], 0.5),
    b.LosslessResonator(1000, 0.5j, fs=8000),
    b.Mixer([100, -300], 0.5, fs=8000),
    b.Oscillator(0.1),
    b.Formula("a * tanh(x + c) + 2", a=2j, c=[1, 3]),
    b.Custom(follow, state=[0.5], params=[0.5]),
]


@pytest.mark.parametrize("block", BUILT_IN, ids=lambda block: type(block).__name__)
def test_every_built_in_block_has_a_rule_that_agrees_with_its_equations(block):
    for inputs in [Shape(2)], [Shape(2, True)]:
        assert not tunable_form(block, inputs, False).refuses_values
        found = trace(block, inputs, block.coefficients())
        _verify(found, block.equations(inputs))
        found.values = {key: values + 0.25 for key, values in found.values.items()}
        _verify(found, block.replace(**found.values).equations(inputs))
        with pytest.raises(model.UntraceableError):
            _verify(found, block.equations(inputs))


class Fader(b.Block):
    """A gain that fades along a straight line in decibels."""

    def __init__(self, gain, *, name=None):
        self.gain = model.coefficients(gain, "gain", (0,))
        super().__init__(name=name)

    def equations(self, inputs):
        return [weighted_sum("y0", (self.gain, "x0", 0))]

    def tunable_equations(self, inputs):
        level = Expression("exp", (Expression("parameter"),))
        faded = model.Formula(Expression("multiply", (level, Expression("input"))), [np.log(self.gain)])
        return [Equation(faded, ("x0",), ("y0",))]


class FaderWithNoRule(Fader):
    def tunable_equations(self, inputs):
        return Fader(float(self.gain)).tunable_equations(inputs)


@pytest.mark.parametrize("kind", [Fader, FaderWithNoRule])
def test_a_block_may_declare_what_moves_in_a_straight_line(kind):
    stream = Graph.of(kind(1, name="k")).compile()
    stream.retune("k", gain=16, ramp=4)
    np.testing.assert_allclose(stream.process(np.ones(5)), [2, 4, 8, 16, 16])


class EveryFunction(b.Block):
    coefficient_axes = {"a": 0, "v": 1, "z": 1}  # noqa: RUF012

    def __init__(self, a, v, z, *, name=None):
        self.a, self.v, self.z = a, v, z
        super().__init__(name=name)

    def equations(self, inputs):
        cases = [f for case, f in FOLLOWED.items() if case not in ("matrices", "objects")]
        taps = [tap for f in cases for tap in f(self.a, self.v, self.z)]
        return [weighted_sum("y0", *((tap, "x0", lag) for lag, tap in enumerate(taps)))]


def test_c_ramps_every_kind_of_block_as_the_stream_does(tmp_path):
    sos = signal.butter(4, 0.2, output="sos")
    changes = [
        (b.Resonator([0.01, 0.2], 1.0), {"frequency": [0.1, 0.3], "gain": 0.5}),
        (b.LosslessResonator(100, 0.1j, fs=8000), {"frequency": 900, "gain": 0.2 - 0.1j}),
        (b.IIR([1, 0], [2 + 0j, 0]), {"b": [0.5, 1], "a": [1 + 1j, 0.5j]}),
        (b.SOS(sos), {"sos": 3 * signal.butter(4, 0.4, output="sos")}),
        (b.Mixer(100, 0.5, fs=8000), {"frequency": -900, "phase": 2}),
        (b.Formula("clip(x, low, top)", low=-np.inf, top=[1, 3]), {"low": -0.5, "top": [0.1, 0.2]}),
        (b.FIR(np.zeros(300)), {"taps": np.cos(np.arange(300))}),
        (own("limited"), {"a": 2.0}),
        (Fader(1), {"gain": 0.01}),
        (EveryFunction(*others(1)), dict(zip(START, others(2), strict=True))),
    ]
    graph, calls, names = Graph(), "", [f"knob{k}" for k in range(len(changes))]
    x = graph.input("x")
    for name, (block, values) in zip(names, changes, strict=True):
        graph.output(f"y{name}", x >> block.replace(name=name))
        flat = [numbers(np.ravel(v) * 1.0).tolist() for v in values.values()]
        listed = [f"(double[]){{{str(v)[1:-1]}}}" if len(v) > 1 else str(v[0]) for v in flat]
        verb = "ramp" if isinstance(block, b.Formula) else "set"
        calls += f"$_{verb}_{name}(state, {', '.join(listed)}, 30);"
    stream = graph.compile(tunable=names)
    before = stream.process(X[:70])
    for name, (_, values) in zip(names, changes, strict=True):
        stream.retune(name, ramp=30, **values)
    wanted = tuple(map(np.concatenate, zip(before, stream.process(X[70:]), strict=True)))
    batch = Batch(tmp_path)
    batch.add(graph, [X], tunable=names, between=(70, calls))
    for y, want in zip(*batch.run(), wanted, strict=True):
        np.testing.assert_allclose(y, numbers(want), rtol=0, atol=1e-13 * np.abs(want).max())


def test_long_tunable_filters_are_traced_an_array_at_a_time():
    found = trace(b.IIR(np.ones(50_000), np.ones(50_000)), [Shape()], ["b", "a"])
    (equation,) = found.equations
    assert [step.function for step in found.rule([equation.op.matrix.weight]).steps] == ["divide"]
    assert len(found.tape._steps) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limit on memory")
@slow
def test_four_million_tunable_taps_fit_in_four_gigabytes():
    code = """
import resource, numpy as np, blocks, flow
resource.setrlimit(resource.RLIMIT_AS, (4_096_000_000,) * 2)
stream = flow.Graph.of(blocks.FIR(np.ones(2**22), name="k")).compile(tunable=["k"])
stream.retune("k", taps=np.full(2**22, 3), ramp=2)
print(stream.process(np.ones(3)).tolist())
"""
    assert call(sys.executable, "-c", code).strip() == "[2.0, 6.0, 9.0]"


@pytest.mark.parametrize(
    "block",
    [
        own("branch"),
        own("derived by value"),
        own_block(one_pole(lambda s: abs(float(s.a))), 0.3),
        own_block(one_pole(lambda s: min(float(s.a), 100)), 0.3),
        own_block(one_pole(lambda s: float(s.a) or 0.5), 0.0),
    ],
)
def test_c_refuses_a_block_with_no_rule_and_says_why(block, tmp_path):
    with pytest.raises(GraphError, match=r"'own' cannot be tunable in C.*needs the value of a coefficient"):
        Graph.of(block).export_c(tmp_path / "own.c", tunable=["own"])


def nonzero_taps(self):
    return [(tap, "x0", lag) for lag, tap in enumerate(np.asarray(self.a, float)) if tap]


def negated(self, a):
    stable(self, a)
    self.pole = -float(a)


def test_c_sets_untraced_weights_that_are_simply_coefficients_and_warns(tmp_path):
    def section(self):
        a0, a1, b0 = map(float, self.a)
        return [(b0 / a0, "x0", 0), (0.25, "x0", 1), (-a1 / a0, "y0", 1)]

    # A block, its new coefficients, and the numerator and denominator that those give.
    cases = [
        (own_block(nonzero_taps, [1.0, 0, 2]), [0, -3, 5], [0, -3, 5], [1]),
        (own_block(one_pole(lambda s: s.pole), 0.0, negated), [0.75], [1], [1, 0.75]),
        (own_block(section, [1.0, 0, 1]), [4, -2, 3], [0.75, 0.25], [1, -0.5]),
        (own_block(one_pole(lambda s: complex(s.a).conjugate()), 0.5j), [0.1, 0.7], [1], [1, -0.1 + 0.7j]),
    ]
    batch = Batch(tmp_path)
    for block, values, _, _ in cases:
        listed = f"(double[]){{{str(values)[1:-1]}}}" if len(values) > 1 else values[0]
        with pytest.warns(
            UserWarning, match="'own' cannot be traced: it needs the value.*all the values tried"
        ):
            batch.add(block, [np.r_[0, X]], tunable=["own"], between=(1, f"$_set_own(state, {listed}, 0);"))
    for (y,), (_, _, top, bottom) in zip(batch.run(), cases, strict=True):
        np.testing.assert_allclose(y, numbers(signal.lfilter(top, bottom, np.r_[0, X])), atol=1e-13)


def test_c_warns_of_a_constructor_that_alters_coefficients_unseen(tmp_path):
    def limited(self, a):
        self.a = min(float(a), 0.9)

    with pytest.warns(UserWarning, match="the constructor of 'own' alters its coefficients"):
        Graph.of(own_block(one_pole(lambda s: s.a), 0.3, limited)).export_c(tmp_path / "a.c", tunable=["own"])
    Graph.of(own("checked")).export_c(tmp_path / "a.c", tunable=["own"])


class Dial(b.Mixer):
    def __init__(self, frequency, phase=0.0, *, name=None):
        super().__init__(float(frequency), phase, fs=100, name=name)


def test_an_untraced_constructor_may_set_attributes_that_do_not_follow_the_coefficients(tmp_path):
    graph = Graph.of(Dial(0, name="k"))
    stream, batch = graph.compile(), Batch(tmp_path)
    stream.process(np.ones(1))
    stream.retune("k", frequency=20, ramp=2)
    wanted = np.exp(2j * np.pi * np.array([0, 0, 0.1, 0.3, 0.5]))
    np.testing.assert_allclose(stream.process(np.ones(4)), wanted[1:], atol=1e-14)
    with pytest.warns(UserWarning, match="takes it that fs will not change"):
        batch.add(graph, [np.ones(5)], tunable=["k"], between=(1, "$_set_k(state, 20, 0, 2);"))
    np.testing.assert_allclose(batch.run()[0][0], numbers(wanted), atol=1e-14)


def test_a_retune_notices_an_attribute_that_only_seemed_steady():
    def muting(self, a):
        self.level, self.tables = 0 if a == 77 else 1, {"window": np.ones(2)}

    stream = Graph.of(own_block(lambda s: [(s.level * s.a, "x0", 0)], 1.0, muting)).compile(tunable=["own"])
    for a, wanted in (5, 5), (77, 0), (6, 6):
        stream.retune("own", a=a)
        assert stream.process([1]).tolist() == [wanted]


def test_a_block_that_leaves_out_its_zeros_ramps_to_and_from_them():
    stream = Graph.of(own_block(nonzero_taps, [4.0, 0])).compile()
    stream.retune("own", a=[0, 8], ramp=4)
    assert stream.process([1, 1]).tolist() == [3, 2 + 4]
    assert stream.copy().process([1, 1, 1]).tolist() == [1 + 6, 8, 8]


def test_c_works_out_a_resonators_pole_only_while_it_moves(tmp_path):
    Graph.of(b.Resonator([0, 0.1], 1, name="k")).export_c(tmp_path / "ring.c", np.float64, tunable=["k"])
    (tmp_path / "main.c").write_text("""
        #include <math.h>
        #include <stdio.h>
        static int calls;
        #define cos(angle) (calls++, cos(angle))
        #include "ring.c"
        int main(void) {
            static ring_state state;
            static double x[100], y[400];
            ring_reset(&state);
            ring_process(&state, x, 100, y);
            printf("%d ", calls);
            ring_set_k(&state, (double[]){0, 0.2}, 2, 10);
            ring_process(&state, x, 100, y);
            printf("%d", calls);
        }""")
    call(tool("gcc"), "main.c", "-lm", "-o", "ring", cwd=tmp_path)
    assert call(tmp_path / "ring") == "2 12"


@pytest.mark.parametrize("case", ["allpass", "limited", "derived", "branch", "scipy"])
def test_rounding_leaves_only_words_to_multiply_by(case):
    rounded = rewrite.round_coefficients(own(case), 5)
    assert (rounded.run([1, 0]) * 256 % 1 == 0).all()
    np.testing.assert_allclose(rounded.run([1, 0]), Graph.of(own(case)).run([1, 0]), atol=1 / 32)
    assert ("own" in rounded._diagram.names) == (case in ("allpass", "branch"))


def test_a_rounded_block_that_cannot_be_traced_can_still_be_retuned():
    stream = rewrite.round_coefficients(own_block(nonzero_taps, [0.3, 0, -0.7]), 3).compile()
    assert stream.process([1, 0, 0]).tolist() == [0.25, 0, -0.75]
    stream.retune("own", a=[1, 0, 2])
    assert stream.process([1, 0, 0]).tolist() == [1, 0, 2]


def test_rounding_is_not_undone_by_a_constructor_that_scales_its_coefficients():
    def scaled(self, a):
        self.a = np.asarray(a, float) / math.fsum(a)

    block = own_block(lambda s: [(tap, "x0", lag) for lag, tap in enumerate(s.a)], [3, 3, 3, 7], scaled)
    assert rewrite.round_coefficients(block, 3).run(np.eye(4)[0]).tolist() == [0.25, 0.25, 0.25, 0.5]


@pytest.mark.parametrize("rounding", ["nearest", "away", "floor", "zero"])
@pytest.mark.parametrize("full_scale", [2.0, 0.6])
def test_coefficients_and_tables_round_as_signals_do(rounding, full_scale):
    values = np.array([0.49999999999999994, 0.5, -0.5, 1.5, -2.5, 3, 9, -7.2]) * full_scale / 2
    words = Graph.of(b.Quantizer(2, full_scale, rounding=rounding, overflow="none")).run(values)
    taps, table = (
        rewrite.round_coefficients(k(values), 2, full_scale, rounding=rounding) for k in (b.FIR, b.Lookup)
    )
    assert taps.run(np.eye(8)[0]).tolist() == table.run(np.arange(8)).tolist() == words.tolist()


def test_a_table_of_indices_is_not_rounded():
    rounded = rewrite.round_coefficients(b.Lookup([1, 0]) >> b.Lookup([0.7, 0.1]), 2, 1.5)
    assert rounded.run([0, 1]).tolist() == [0, 0.75]


@pytest.mark.parametrize("tunable", [[], ["f"]])
@pytest.mark.parametrize("word", ["ramp", "name", "formula", "self", "rate", "label", "coefficients"])
def test_a_formulas_constant_may_have_any_name(word, tunable, tmp_path):
    key = f"{word}_" if word in ("name", "formula", "self") else word
    Graph.of(b.Formula(f"x * {word}", name="f", **{key: 2})).save(tmp_path / "f.json")
    stream = Graph.load(tmp_path / "f.json").compile(tunable=tunable)
    stream.retune("f", **{key: 3})
    assert pickle.loads(pickle.dumps(stream)).process([1]).tolist() == [3]
    stream.retune("f", ramp=2, **{"ramp_" if word == "ramp" else key: 7})
    assert stream.process([1, 1, 1]).tolist() == [5, 7, 7]


def test_ramp_beside_another_constant_is_still_the_length_and_says_so():
    stream = Graph.of(b.Formula("x * ramp + a", ramp=1, a=0, name="f")).compile()
    with pytest.warns(UserWarning, match="write ramp_="):
        stream.retune("f", a=4, ramp=2)
    assert stream.process([1, 1]).tolist() == [3, 5]


def fraction(self, a):
    if not 0 <= a <= 1:
        raise ValueError("the mix must be from 0 to 1")


@pytest.mark.parametrize("a", [0.0, 6e-17, 1e-9, 1e-3, 0.99999, 1.0])
def test_sensitivity_by_differences_holds_for_tiny_values_and_at_the_ends_of_a_range(a):
    block = own_block(lambda s: [(math.exp(s.a), "x0", 0), (math.sin(s.a), "x0", 1)], a, fraction)
    assert flow.sensitivity(block, "own", [0.25]) == pytest.approx(math.exp(a) - 1j * math.cos(a), 1e-10)


def test_sensitivity_by_differences_keeps_a_small_step_for_a_weight_that_needs_one():
    block = own_block(lambda s: [(1e-18 / float(s.a), "x0", 0), (math.exp(s.a), "x0", 1)], 1e-9)
    assert flow.sensitivity(block, "own", [0.25]) == pytest.approx(-1 - 1j * math.exp(1e-9), 1e-10)


def between_words(block, bits):
    return Graph.of(b.Quantizer(bits) >> block >> b.Quantizer(bits, rounding="floor"))


def test_each_retune_warns_just_if_its_words_are_too_long():
    stream = between_words(b.FIR(np.ones(4), name="h"), 32).compile(tunable=["h"])
    rng = np.random.default_rng(0)
    for bits in [*range(14, 41), *range(40, 13, -1)]:
        counts = rng.integers(-(2**bits), 2**bits, 4) >> rng.integers(0, 5, 4) | 1
        too_long = 2**31 * int(np.abs(counts).sum()) > 2**53
        with pytest.warns(UserWarning, match="'h' is tunable") if too_long else contextlib.nullcontext():
            stream.retune("h", taps=counts / 2.0 ** rng.integers(50))
        stream.retune("h", taps=rng.normal(size=4))  # these are not words


def test_a_tunable_formula_of_short_words_is_exact_and_says_nothing():
    words = np.random.default_rng(0).integers(-(2**23), 2**23, 100)
    stream = between_words(b.Formula("g * x", g=0.5, name="h"), 24).compile(tunable=["h"])
    stream.retune("h", g=1 - 2.0**-23)
    assert (stream.process(words / 2**23) * 2**23).tolist() == (words * (2**23 - 1) >> 23).tolist()


def test_c_warns_of_tunable_words_that_are_too_long(tmp_path):
    between_words(b.Gain(0.75, name="h"), 32).export_c(tmp_path / "a.c", np.float64, tunable=["h"])
    with pytest.warns(UserWarning, match="'h' is tunable, so it rounds words of 6. bits"):
        graph = between_words(b.Gain(1 - 2.0**-31, name="h"), 32)
        graph.export_c(tmp_path / "a.c", np.float64, tunable=["h"])
