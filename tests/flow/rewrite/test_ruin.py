"""Rounding that ruins a graph is warned of, and rounding that does not is not."""

import numpy as np
import pytest
from scipy import signal

import graphs
from blocks import (
    FFT,
    FIR,
    IIR,
    SOS,
    Decimator,
    Delay,
    Formula,
    Framer,
    Gain,
    Interpolator,
    Mixer,
    Quantizer,
    Window,
)
from flow import Graph
from flow.rewrite import expand, limit_cycles, polyphase, quantize, round_coefficients, transpose
from support.scale import slow

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NARROW = SOS(signal.butter(6, 1000, fs=48000, output="sos"), name="h")
DIRECT = IIR(*signal.butter(6, 0.05), name="h")
RINGING = IIR([0.5], [1, -1.96, 0.98], name="h")


@pytest.mark.parametrize(
    ("build", "bits", "message"),
    [
        (lambda: NARROW, 16, "silences 'h'"),
        (lambda: Formula("tanh(x)") >> Gain(2.0**-20, name="g"), 16, "silences 'g'"),
        (lambda: Formula("tanh(x)") >> expand(FIR([1e-7, 2e-7], name="h")), 16, "no other signal"),
        (lambda: Mixer(0.125) >> expand(FIR([1e-7, 2e-7]) >> Decimator(2)), 16, "no other signal"),
        (lambda: Formula("tanh(x)") >> expand(NARROW), 16, r"h\.0\.b\d', and no other signal"),
        (lambda: FIR(signal.firwin(255, 0.01), name="h"), 8, "through 'h' differ by"),
        (lambda: Formula("tanh(x)") >> DIRECT.replace(b=[1]), 16, "through 'h' unstable"),
        (lambda: RINGING, 8, "through 'h' differ by"),
        (lambda: expand(RINGING), 8, r"through 'h\.a\d' differ by"),
        (lambda: expand(NARROW), 16, r"through 'h\.0\.b\d' differ by 100%"),
    ],
)
def test_coefficients_that_ruin_a_response(build, bits, message):
    with pytest.warns(UserWarning, match=message):
        round_coefficients(build(), bits)


def test_coefficients_that_do_little_harm():
    taps = signal.firwin(31, 0.3, window="blackmanharris")  # whose end taps vanish
    for graph in FIR(taps), expand(FIR(taps)), Window(taps), RINGING, expand(RINGING):
        assert round_coefficients(graph, 14).steps


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: graphs.cic(5, 16), r"overflow far: .* 1.05e\+06 times"),
        (lambda: Mixer(0.1234567) >> RINGING >> Formula("tanh(x)"), "'h' can overflow far"),
        (lambda: Framer(64) >> FFT(64, name="f"), "'f' can overflow far: .* 64 times"),
        (lambda: NARROW, "silences 'h'"),
        (lambda: IIR([1e-5], [1, -1 + 1e-5], name="h"), "silences 'h'"),
        (lambda: Gain(1e-3) >> Delay(1) >> Gain(1e-3, name="g"), "silences 'g'"),
    ],
)
def test_words_that_ruin_a_signal(build, message):
    with pytest.warns(UserWarning, match=message):
        quantize(build(), 16)


def test_words_that_do_little_harm():
    quantize(FIR(signal.firwin(31, 0.3, window="blackmanharris")), 10)
    quantize(SOS(signal.butter(4, 0.3, output="sos")), 16, products="sum")
    quantize(RINGING, 16, overflow="none")
    quantize(IIR([1], [1, -1]) >> FIR([1, 0, 0, -1]), 16, overflow="wrap")
    assert quantize(RINGING, 24, 256, wires=["h"]).steps
    with pytest.warns(UserWarning, match="'h' can overflow far"):
        quantize(RINGING, 24, 2, wires=["h"])


@pytest.mark.parametrize("rounding", [round_coefficients, quantize])
@pytest.mark.parametrize(
    "drawn",
    [
        lambda h: transpose(expand(FIR(h))),
        lambda h: polyphase(FIR(h) >> Decimator(4)),
        lambda h: polyphase(Interpolator(4) >> FIR(h)),
    ],
)
def test_the_zero_taps_of_a_half_band_filter_may_vanish_in_any_form(rounding, drawn):
    taps = signal.firwin(9, 0.5)  # which leaves 1e-17 in place of zeros
    assert rounding(drawn(taps), 16).steps
    with pytest.warns(UserWarning, match=r"silences|differ by 100%"):
        rounding(drawn(taps * 1e-20), 16)


def test_a_silenced_integrator_is_missed_even_beside_a_louder_path():
    graph = Graph()
    x = graph.input("x")
    graph.output("y", x + (x >> IIR([1e-6], [1, -1], name="integral")))
    with pytest.warns(UserWarning, match="silences 'integral'"):
        quantize(graph, 16, overflow="wrap")


@slow
def test_a_cycle_that_no_output_shows_is_found():
    graph = Graph()  # a wave-digital allpass section
    x, back = graph.input("x") >> Quantizer(16), graph.feedback()
    state = back >> Delay(2)
    product = 211 / 256 * (x - state)
    back.close((x + product) >> Quantizer(20, 16.0, name="register"))
    graph.output("y", (state + product) >> Quantizer(20, 16.0))
    report = limit_cycles(graph)
    assert report.output == "register"
    y, register = graph.run(np.pad(report.trigger, (0, 3000)), output=["y", "register"])
    assert not y[-100:].any() and np.abs(register[-100:]).max() == report.amplitude > 0


@slow
def test_the_sums_that_a_cic_keeps_are_no_cycle():
    assert not limit_cycles(graphs.cic(2, 4, bits=12), trials=4)
