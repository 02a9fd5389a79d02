"""Tunable maps in their fast forms, against the definition of a ramp."""

import numpy as np
import pytest
from scipy import signal

from blocks import FIR, SOS, Decimator, Delay, Framer, Gain, Interpolator, Mixer, Quantizer, Window
from flow import Graph, Stream

RANDOM = np.random.default_rng(5)
X = RANDOM.standard_normal(6000)
Z = X + 1j * X[::-1]


def kernels(stream):
    return [step.kernel for step in stream.schedule.steps]


def shares(moves, length):
    """How much of each set of taps every sample has, after some (first sample, ramp) moves."""
    mix = np.zeros((length, len(moves) + 1))
    mix[:, 0] = 1
    for k, (start, ramp) in enumerate(moves, 1):
        done = np.minimum(np.arange(1, length - start + 1) / (ramp or 1), 1)[:, None]
        mix[start:] = (1 - done) * mix[start - 1] + done * np.eye(len(moves) + 1)[k]
    return mix


@pytest.mark.parametrize(
    ("taps", "up", "down", "x", "complex_taps", "form"),
    [
        (129, 1, 8, X, False, "polyphase ×1/8"),
        (65, 1, 6, Z, False, "polyphase ×1/6"),
        (33, 1, 4, Z, True, "polyphase ×1/4"),
        (41, 5, 1, X, False, "polyphase ×5"),
        (61, 3, 2, X, False, "polyphase ×3/2"),
        (20, 1, 1, X, False, "weighted sum"),
        (1500, 1, 1, X, False, "FFT convolution"),
        pytest.param(900, 1, 2, Z, True, "FFT convolution", marks=pytest.mark.slow),
        pytest.param(1400, 2, 1, X, False, "FFT convolution", marks=pytest.mark.slow),
    ],
)
def test_a_filter_keeps_its_form_through_ramps_that_interrupt_each_other(
    taps, up, down, x, complex_taps, form, tmp_path
):
    sets = RANDOM.standard_normal((4, taps)) + (1j * RANDOM.standard_normal((4, taps)) if complex_taps else 0)
    stream = Graph.of(Interpolator(up) >> FIR(sets[0], name="h") >> Decimator(down)).compile(
        x.dtype, tunable=["h"]
    )
    (kernel,) = kernels(stream)
    assert kernel.startswith(f"tunable {form}")
    y = [stream.process(x[:301])]
    stream.retune("h", taps=sets[1], ramp=3000)
    y += [stream.process(piece) for piece in np.array_split(x[301:1000], 9)]
    stream.retune("h", taps=sets[2], ramp=2503)
    y.append(stream.process(x[1000:1207]))
    stream.checkpoint(tmp_path / "ramping")
    stream = Stream.restore(tmp_path / "ramping")
    y += [stream.process(x[1207:5000]), stream.process(x[5000:5050])]
    stream.retune("h", taps=sets[3])
    y += [stream.process(x[5050:5100]), stream.process(x[5100:])]

    mix = shares([(301 * up, 3000), (1000 * up, 2503), (5050 * up, None)], len(x) * up)
    each = np.array([signal.upfirdn(h, x, up)[: len(mix)] for h in sets])
    np.testing.assert_allclose(np.concatenate(y), (each.T * mix).sum(axis=1)[::down], atol=1e-11)


def test_a_direct_filter_ramps_to_the_same_bits_however_it_is_chunked():
    old, new = RANDOM.standard_normal((2, 90))
    results = []
    for pieces in 1, 173:
        stream = Graph.of(FIR(old, name="h") >> Decimator(3)).compile(np.float32, tunable=["h"])
        stream.retune("h", taps=new, ramp=4999)
        results.append(np.concatenate([stream.process(x) for x in np.array_split(X, pieces)]))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(("taps", "down"), [(40, 1), (64, 4), (1500, 1)])
@pytest.mark.parametrize("ramp", [None, 5000])
def test_a_weight_that_has_become_zero_blocks_a_nan(taps, down, ramp):
    h, x = RANDOM.standard_normal(taps), X.copy()
    h[9:], x[2000] = 0, np.nan
    stream = Graph.of(FIR(np.ones(taps), name="h") >> Decimator(down)).compile(tunable=["h"])
    stream.retune("h", taps=h)
    stream.retune("h", taps=2 * h, ramp=ramp)
    gain = shares([(1, ramp)], len(x) + 1)[1:] @ [1, 2]
    np.testing.assert_allclose(
        stream.process(x), (gain * np.convolve(x, h[:9])[: len(x)])[::down], atol=1e-11
    )


H = RANDOM.standard_normal(48)


@pytest.mark.parametrize(
    ("chain", "change", "options", "form"),
    [
        (FIR(H) >> Gain(1, name="t") >> Decimator(6), {"gain": 3}, {}, "polyphase ×1/6, 48 products"),
        (Interpolator(4) >> Gain(1, name="t") >> FIR(H), {"gain": 3}, {}, "polyphase ×4, 12 products"),
        (FIR(H, name="t") >> Gain(2) >> Decimator(2) >> Decimator(3) >> FIR(H), {"taps": -H}, {}, "×1/6"),
        (Delay(5) >> FIR(H, name="t") >> Delay(2) >> Decimator(4), {"taps": -H}, {}, "weighted sum of 48"),
        (Framer(48, 12) >> Window(H, name="t"), {"window": H[::-1]}, {}, "tunable polyphase ×1/12"),
        (FIR([H, -H, H**2], name="t") >> Decimator(3), {"taps": [H**3, H, H]}, {}, "tunable polyphase ×1/3"),
        (FIR(H, name="t") >> Decimator(2), {"taps": -H}, {"workers": 2, "channels": 20}, "tunable polyphase"),
    ],
)
def test_neighbors_keep_their_fusion_and_the_samples_of_the_drawing(chain, change, options, form):
    x = X.reshape(-1, 20) if options else X[:400]
    fast, drawn = (Graph.of(chain).compile(tunable=["t"], optimize=on, **options) for on in (True, False))
    assert any(form in kernel for kernel in kernels(fast))
    for start, stop, ramp in (0, 101, 150), (101, 170, 33), (170, 400, None):
        fast = fast.copy()
        np.testing.assert_allclose(fast.process(x[start:stop]), drawn.process(x[start:stop]), atol=1e-11)
        change = {key: np.multiply(value, -0.7) for key, value in change.items()}
        for stream in fast, drawn:
            stream.retune("t", ramp=ramp, **change)


def test_a_fixed_filter_before_a_tunable_gain_is_retuned_in_place():
    stream = Graph.of(FIR(H, name="h") >> Gain(2, name="t") >> Decimator(6)).compile(tunable=["t"])
    engine = stream._engine
    stream.retune("h", taps=H[::-1])
    assert stream._engine is engine
    np.testing.assert_allclose(stream.process(X), 2 * signal.lfilter(H[::-1], 1, X)[::6], atol=1e-11)


def test_channels_of_a_recursive_filter_stay_side_by_side_before_a_tunable_gain():
    sos, x = signal.butter(2, 0.2, output="sos"), X.reshape(-1, 8)
    stream = Graph.of(SOS(sos) >> Gain(1, name="t")).compile(channels=8, tunable=["t"])
    assert stream._engine.program.bundle == 8
    stream.retune("t", gain=3, ramp=500)
    gain = np.minimum(1 + 2 * np.arange(1, len(x) + 1) / 500, 3)[:, None]
    np.testing.assert_allclose(stream.process(x), gain * signal.sosfilt(sos, x, axis=0), atol=1e-12)


def test_a_copy_has_the_whole_past_of_a_wire_that_is_also_worked_out_for_another():
    graph = Graph()
    v = graph.input("x") >> Interpolator(3)
    graph.output("long", v >> FIR(H, name="t"))
    graph.output("short", v >> FIR([1, 2]) >> Delay(3) >> Decimator(2))
    stream = graph.compile(tunable=["t"])
    stream.process(X[:100])
    long, _ = stream.copy().process(X[100:200])
    np.testing.assert_allclose(long, signal.upfirdn(H, X[:200], 3)[300:600], atol=1e-12)


def test_a_tunable_mixer_has_the_same_bits_in_any_chunks_as_it_comes_to_rest():
    results = []
    for pieces in 1, 97:
        stream = Graph.of(Mixer(0.1234, name="dial")).compile(np.complex64, tunable=["dial"])
        stream.process(Z[:300])
        stream.retune("dial", frequency=0.31, ramp=1001)
        results.append(np.concatenate([stream.process(x) for x in np.array_split(Z, pieces)]))
    np.testing.assert_array_equal(*results)
    carrier = results[0] / Z
    np.testing.assert_allclose(carrier[1002:] / carrier[1001:-1], np.exp(2j * np.pi * 0.31), atol=1e-6)


def test_a_delay_of_words_that_a_tunable_gain_reads_in_another_unit_keeps_its_past():
    graph, word = Graph(), Quantizer(8, 8)
    once = graph.input("x") >> word >> Delay(1)
    graph.output("y", ((once >> Gain(0.25, name="t")) + (once >> Delay(1))) >> word)
    stream = graph.compile(tunable=["t"])
    stream.process([1, 2])
    assert stream.copy().process([0, 0]).tolist() == [1.5, 2]
