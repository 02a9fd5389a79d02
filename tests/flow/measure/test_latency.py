"""`flow.latency`, and `align=`, `delay=` and `output=` of `Graph.run`."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import ndimage, signal

import blocks as b
import flow
import graphs
from flow import Graph, GraphError, rewrite
from support.scale import slow

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = 0.1 * np.random.default_rng(0).normal(size=700)
TAPS = signal.firwin(31, 0.2)


def wired(function, *more):
    graph = Graph()
    graph.output("y", function(*map(graph.input, ["x", *more])))
    return graph


def looped(function):
    """The graph y = function(x, y)."""
    graph = Graph()
    back = graph.feedback()
    y = function(graph.input("x"), back)
    back.close(y)
    graph.output("y", y)
    return graph


def smooth(level):
    return level >> b.IIR([0.1], [1, -0.9])


def gate(x, state, params):
    return x if abs(x) > 50 else 0 * x


def compress(x, state, params):
    state[0] = max(abs(x), 0.99 * abs(state[0]))
    return x / (1 + state[0])


def slow_gate(x, state, params):
    gain = state[0]
    state[0] += 0.01 * ((abs(x) > 0.1) - state[0])
    return gain * x


def amplify(gain, x, state, params):
    return gain * x


def adaptive_filter():
    graph = Graph()
    recent, wanted, weights = graph.input("x") >> b.Framer(4, 1), graph.input("d"), graph.feedback()
    error = (wanted >> b.Delay(2)) - ((recent * weights) >> b.LaneSum())
    weights.close((weights + 0.01 * recent * error) >> b.Delay(1))
    graph.output("e", error)
    return graph


def follow(x, state, params):
    state[0] += 0.01 * (abs(x) - state[0])
    return state[0]


def limit(x, state, params):
    late = state[0]
    state[:-1] = state[1:]
    state[-1] = x
    return late / max(1.0, np.abs(state).max(), abs(late))


def median(x, state, params):
    state[:-1] = state[1:]
    state[-1] = x
    return np.median(state)


def butterfly(p, q, state, params):
    return p + q, p - q


def polar(x):
    phase = np.angle(x)
    level = abs(x) >> b.FIR([0.5, 0.3, 0.2])
    return level * np.exp(1j * (phase >> b.Quantizer(8, np.pi)))


def polar_from_parts(x):
    phase = np.arctan2(x.imag.named("q"), x.real.named("i"))
    return smooth(abs(x)) * np.exp(1j * (phase >> b.Quantizer(8, np.pi)))


BANKS = {
    "mdct": lambda: graphs.mdct("sine", 16),
    "wavelets": lambda: graphs.wavelet_tree("db4", 3),
    "stft": lambda: graphs.stft(signal.get_window("hann", 64), 16),
    "pqmf": lambda: graphs.pqmf(4),
}
STAGES = {
    "one bit": lambda: b.Quantizer(1, 1000),
    "soft threshold": lambda: b.Formula("sign(x) * maximum(abs(x) - t, 0)", t=1e9),
    "hard threshold": lambda: b.Formula("where(abs(x) > t, x, 0)", t=1e9),
    "mask": lambda: wired(lambda x: x * (abs(x) > 1e9)),
    "dead zone": lambda: wired(lambda x: x - (x >> b.Quantizer(4))),
    "wiener": lambda: b.Formula("x * abs(x)**2 / (abs(x)**2 + 1)"),
    "compressor": lambda: wired(lambda x: x * np.minimum(1, smooth(abs(x)) ** -0.5)),
    "gain first": lambda: wired(lambda x: np.tanh(smooth(abs(x) ** 2) >> b.Delay(5)) * x),
    "feedback compressor": lambda: looped(lambda x, y: x / (1 + smooth(abs(y >> b.Delay(1))))),
    "custom gate": lambda: b.Custom(gate),
    "custom compressor": lambda: b.Custom(compress, state=1),
    "custom slow gate": lambda: b.Custom(slow_gate, state=1),
    "custom amplifier": lambda: wired(lambda x: [smooth(abs(x)), x] >> b.Custom(amplify, inputs=2)),
    "custom side chain": lambda: wired(lambda x: (abs(x) >> b.Custom(follow, state=1)) * x),
}


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("name", BANKS)
def test_what_only_changes_levels_leaves_a_bank_its_delay(name, stage):
    bank = BANKS[name]()
    assert flow.latency(bank.through(STAGES[stage]())) == bank.delay


REAL_STAGES = {
    "sign by comparison": lambda x: np.where(x > 0, 1, -1) * np.maximum(abs(x) - 1, 0),
    "clipper by magnitudes": lambda x: (abs(x + 1) - abs(x - 1)) / 2,
    "logistic curve": lambda x: 2 / (1 + np.exp(-x)) - 1,
    "second harmonic": lambda x: x + 0.1 * (x * x),
    "added level": lambda x: x + 0.01 * smooth(abs(x)),
    "added level in a formula": lambda x: np.tanh(x + 0.01 * smooth(abs(x))),
    "table of levels": lambda x: np.clip(np.round(x) + 1, 0, 2) >> b.Lookup([-0.7, 0, 0.7]),
}


@pytest.mark.parametrize("stage", REAL_STAGES)
def test_a_band_that_is_rebuilt_from_levels_keeps_its_delay(stage):
    for name in ["wavelets"] if "table" in stage else ["wavelets", "mdct"]:  # a table takes a scalar
        bank = BANKS[name]()
        assert flow.latency(bank.through(wired(REAL_STAGES[stage]))) == bank.delay


@pytest.mark.parametrize(
    ("function", "shift"),
    [
        (lambda x: (x >> b.FIR([1, 2, 1])) + abs(x >> b.FIR([1, 2, 1]) >> b.Delay(4)), 3),
        (lambda x: (x >> b.FIR([3, 2, 1])) > 0.5, 1),
        (lambda x: (x >> b.IIR([1], [1, -0.5])) > 0.2, 1),
        (lambda x: ((x >> b.FIR([5, 4, 3, 2, 1])) > 0.5) >> b.Decimator(2), 2),
    ],
)
def test_a_nonlinear_graph_with_no_latency_aligns_by_a_symmetric_impulse_response(function, shift):
    graph, x = wired(function), 10 * X
    with pytest.raises(GraphError, match="has no latency"):
        flow.latency(graph)
    with pytest.warns(UserWarning, match=f"in doubt.*by the {shift} input samples.*delay="):
        found = graph.run(x, align=True)
    late = graph.run(np.pad(x, (0, shift)))
    np.testing.assert_array_equal(found, late[-len(found) :])


@pytest.mark.parametrize(
    ("make", "delay"),
    [
        (lambda: b.Gain(2), 0),
        (lambda: b.FIR([1, 1]), Fraction(1, 2)),
        (lambda: b.FIR([1, 0, -1]) >> b.Decimator(3) >> b.Delay(2), 7),
        (lambda: b.Interpolator(3) >> b.FIR(np.hanning(9)), Fraction(4, 3)),
        (lambda: b.Delay(2**27) >> b.FIR(TAPS), 2**27 + 15),
        (lambda: b.Mixer(0.2) >> b.FIR(TAPS) >> b.Magnitude() >> b.FIR(np.ones(5)), 17),
        (lambda: b.Resampler([0, 0, 1, 3, 4, 3, 1], 100000007, 130000001, phases=2), 2),
        (lambda: graphs.running_sum_bank(16), 0),
        (lambda: b.Mixer(0.25) >> b.FIR(TAPS) >> b.Mixer(0.125), 15),
        (lambda: rewrite.round_coefficients(graphs.biorthogonal("9/7").round_trip, 8, 2.0), 7),
        (lambda: BANKS["mdct"]().round_trip >> b.FIR(np.r_[1, np.zeros(200), 0.02]), 31),
        (lambda: graphs.cic(4, 16, bits=8), 30),
        (lambda: graphs.pr_fifb([0.1, 0.2]), 4),
        (lambda: graphs.stft(signal.get_window("hann", 4096), 1024).analysis, 2047),
        (lambda: rewrite.quantize(b.FIR(TAPS), 3), 15),
        (lambda: wired(lambda x: (x >> b.Delay(40)) / np.maximum(1, smooth(abs(x)))), 40),
        (lambda: wired(lambda x, gain: (x >> b.FIR(TAPS)) * smooth(gain), "gain"), 15),
        (lambda: wired(lambda x: [x, 0 * x + 3] >> b.VariableDelay(8)), 3),
        (lambda: looped(lambda x, y: (x - y) >> b.IIR([0, 1], [1, -1]) >> b.Quantizer(1)), 1),
        (lambda: wired(lambda x: (x >> b.Delay(3) >> b.Quantizer(4)) * smooth(np.maximum(x, 0))), 3),
        (lambda: wired(lambda x: x * (x >> b.Delay(1))), Fraction(1, 2)),
        (adaptive_filter, 2),
        (lambda: wired(lambda x: x + abs(x >> b.Delay(4))), 2),
        (lambda: wired(lambda x: np.tanh(x + abs(x >> b.Delay(4)))), 2),
        (lambda: BANKS["stft"]().through(wired(polar_from_parts)), 63),
        (lambda: BANKS["stft"]().through(wired(lambda x: x + smooth(abs(x)))), 63),
        (lambda: b.Custom(limit, state=12), 12),
        (lambda: b.Custom(median, state=5), 2),
        (lambda: wired(lambda x: ([x, x >> b.Delay(4)] >> b.Custom(butterfly, inputs=2, outputs=2))[1]), 2),
        (lambda: BANKS["stft"]().through(wired(polar)), 63),
        (lambda: BANKS["stft"]().through(b.Delay(2)), 63 + 32),
    ],
)
def test_latencies_worked_by_hand(make, delay):
    found = flow.latency(make())
    assert (type(found), found) == (Fraction, delay)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: b.FIR([1, 2, 1.001], name="h") >> b.Quantizer(16, 4), "depends on frequency.*'h'"),
        (lambda: wired(lambda x: x + smooth(abs(x))), "'Summer1' adds a level to the signal"),
        (lambda: looped(lambda x, y: x + np.clip(y >> b.Delay(12000), -1, 1)), "fed back through"),
        (lambda: looped(lambda x, y: x + 0.7 * np.tanh(y >> b.Delay(100_000))), "fed back through"),
        (lambda: BANKS["mdct"]().through(looped(lambda x, y: x + abs(y >> b.Delay(9)) / 2)), "fed back"),
        (lambda: b.FIR([1, 2, 1.01], name="h") >> b.Decimator(2), "depends on frequency.*'h'"),
        (lambda: b.FIR([3, 2, 1], name="h") >> b.Magnitude(), "depends on frequency.*'h'"),
        (lambda: b.SOS(signal.bessel(8, 1e-3, output="sos"), name="h"), "fed back through 'h'"),
        (lambda: b.Delay(9) >> b.IIR([1], [1, -1], name="h"), "never ends.*'h'"),
        (lambda: looped(lambda x, y: x + 0.7 * np.tanh(y >> b.Delay(24000))), "fed back through"),
        (lambda: looped(lambda x, y: x + 0.5 * (y >> b.Delay(1 << 20))), "fed back through"),
        (lambda: looped(lambda x, y: x + 0.5 * (y >> b.Delay(4096))), "fed back through"),
        (lambda: wired(lambda x: x + (x >> b.Delay(1 << 22)) / 3), "depends on frequency"),
        (lambda: b.Delay([1, 2]), "from 1 to 2 samples, by lane"),
        (lambda: b.Oscillator(0.1) >> b.Delay(1), "no input reaches"),
        (lambda: b.Delay(1) >> b.Gain(0), "no gain"),
    ],
)
def test_where_there_is_no_latency_the_reason_is_given(make, reason):
    graph = Graph.of(make())
    for call in (lambda: flow.latency(graph), lambda: graph.run(X, align=True)):
        with pytest.raises(GraphError, match=f"{reason}.*delay="):
            call()


@pytest.mark.parametrize("up", [48000.37, 8000.123, pytest.param(96001.5, marks=slow)])
def test_a_resampler_of_any_ratio_delays_a_tone_by_its_latency(up):
    graph, frequency = graphs.resampler(up=up, down=44100), 0.02
    y = graph.run(np.cos(2 * np.pi * frequency * np.arange(4000)))
    times = np.arange(len(y)) * 44100 / up - float(flow.latency(graph))
    settled = times > 1000
    np.testing.assert_allclose(y[settled], np.cos(2 * np.pi * frequency * times[settled]), atol=2e-4)


def test_a_recursive_function_on_the_way_has_no_latency():
    with pytest.raises(GraphError, match="'h' has a response that does not end"):
        flow.latency(b.Custom(follow, state=1, name="h"))


def test_a_delay_that_holds_only_in_a_special_case_is_no_latency_but_aligns_with_a_warning():
    graph = wired(lambda x, d: [x, d] >> b.VariableDelay(8, shortest=2, name="tape"), "d")
    with pytest.raises(GraphError, match="'tape' has a delay that varies with 'd'"):
        flow.latency(graph)
    with pytest.warns(UserWarning, match="on silence"):
        np.testing.assert_allclose(graph.run(X, 0 * X, align=True), X, atol=1e-15)
    with pytest.raises(GraphError, match="each lane"):
        flow.latency(graphs.stft(np.ones(8), 8).synthesis, dtype=complex)


def test_a_codec_and_a_denoiser_come_out_in_line():
    codec = graphs.mdct("sine", 64).through(b.Quantizer(16, 4))
    np.testing.assert_allclose(codec.run(X, align=True), X, atol=2e-4)  # under two steps
    bank = graphs.wavelet_tree("db4", 3)
    denoiser = bank.through(b.Formula("sign(x) * maximum(abs(x) - t, 0)", t=0.1))
    late = denoiser.run(np.pad(X, (0, bank.delay)))
    np.testing.assert_array_equal(denoiser.run(X, align=True), late[bank.delay :])


@pytest.mark.parametrize("edges", ["zero", "reflect"])
@pytest.mark.parametrize("types", [[0, 1, 2, 3], [2, 2, 3, 1]])
def test_a_switched_codec_is_padded_with_legal_block_types(types, edges):
    x = np.random.default_rng(0).normal(size=4000)
    np.testing.assert_allclose(
        graphs.aac(switched=True).round_trip.run(x, types, align=True, edges=edges), x, atol=1e-11
    )


def test_a_codec_that_chooses_its_own_block_types_adds_its_look_ahead():
    assert (
        flow.latency(graphs.transient_detector() >> graphs.aac(switched=True).round_trip)
        == 1024 + graphs.aac(switched=True).delay
    )


def test_a_stated_delay_is_taken_out_of_any_graph():
    sos = signal.butter(4, 0.1, output="sos")
    graph, want = Graph.of(b.SOS(sos) >> b.Decimator(4)), signal.sosfilt(sos, np.pad(X, (0, 63)))[63::4]
    np.testing.assert_allclose(graph.run(X, align=True, delay=63), want, atol=1e-14)
    np.testing.assert_allclose(graph.run(X, delay=np.int32(63)), want, atol=1e-14)
    pieces = flow.process_whole(graph.compile(), np.split(X, [1, 50]), align=True, delay=63)
    np.testing.assert_allclose(np.concatenate([*pieces]), want, atol=1e-14)


@pytest.mark.parametrize("delay", [-1, np.nan, 2**60, "3", True, 1j, [1, 2]])
def test_a_stated_delay_must_be_a_number_of_samples(delay):
    with pytest.raises((TypeError, ValueError), match="delay must be"):
        Graph.of(b.Gain(1)).run(X, align=True, delay=delay)


def test_align_given_a_number_points_to_delay():
    with pytest.warns(UserWarning, match="only means True.*delay="):
        assert Graph.of(b.Delay(3)).run([1, 2], align=2).tolist() == [1, 2]


def test_only_a_filter_of_even_length_is_blamed_for_it():
    with pytest.warns(UserWarning, match="odd length"):
        Graph.of(b.FIR([1, 1])).run(X, align=True)
    with pytest.warns(UserWarning, match="add a Delay"):
        Graph.of(b.Interpolator(4) >> b.FIR([1, 2, 3, 2, 1]) >> b.FIR(np.ones(9)) >> b.Decimator(4)).run(
            X, align=True
        )


def test_wires_and_blocks_can_be_run_by_name():
    inner = Graph("inner")
    inner.output("y", inner.input("x") >> b.FIR(TAPS, name="H₀(z)") >> b.Delay(2))
    graph = wired(lambda x: ((x >> inner) - x).named("e") >> b.Decimator(2))
    filtered = signal.lfilter(TAPS, 1, X)
    e, h, x = graph.run(X, output=["e", "H₀(z)", "x"])
    np.testing.assert_allclose([e, h, x], [np.r_[0, 0, filtered[:-2]] - X, filtered, X], atol=1e-15)
    centered = ndimage.convolve1d(X, TAPS, mode="constant")
    np.testing.assert_allclose(graph.run(X, output="inner/H₀(z)", align=True), centered, atol=1e-15)
    assert flow.latency(graph, output=["H₀(z)", "inner/y"]) == (15, 17)
    both = graph.run(X, output=["x", "x"], delay=[0, 1])
    assert [y[0] for y in both] == [X[0], X[1]]
    with pytest.raises(GraphError, match="no output or wire called 'H0'"):
        graph.run(X, output="H0")
