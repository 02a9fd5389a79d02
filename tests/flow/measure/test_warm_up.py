"""`edges` and `settle` against padding by hand, and recordings' metadata against impulse responses."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from scipy import signal

import blocks as b
import flow
import graphs
from flow import Graph
from support.scale import slow

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TONE = np.sin(2 * np.pi * 0.01 * np.arange(3000))
SLOW = b.IIR([0.002], [1, -0.998])
ANY_RATIO = {"up": 48000.371234, "down": 44100}


def wired(function):
    graph = Graph()
    graph.output("y", function(graph.input("x")))
    return graph


def peak_follower(x):
    graph = Graph()
    back = graph.feedback()
    back.close(np.maximum(abs(graph.input("x")), 0.998 * (back >> b.Delay(1))))
    graph.output("y", back)
    return x >> graph


def automatic_gain(x):
    """Its gain grows for as long as its input is silent."""
    graph = Graph()
    gain = graph.feedback()
    y = graph.input("x") * gain
    gain.close((gain + 0.005 * (1 - abs(y))) >> b.Delay(1))
    graph.output("y", y)
    return x >> graph


METERS = {
    "automatic gain": automatic_gain,
    "power": lambda x: (x * x) >> SLOW,
    "decibels": lambda x: np.log10(((x * x) >> SLOW) + 1e-9),
    "compressor": lambda x: x / (1 + (abs(x) >> SLOW)),
    "peak": peak_follower,
    "positive half wave": lambda x: np.maximum(x, 0) >> SLOW,
    "negative half wave": lambda x: np.maximum(-x, 0) >> SLOW,
    "zero crossings": lambda x: (x * (x >> b.Delay(1)) < 0) >> SLOW,
    "tuned": lambda x: abs(x >> b.Mixer(-0.01) >> SLOW),
}


@pytest.mark.parametrize(("edges", "silent"), [("wrap", 0), ("reflect", 1000)])
@pytest.mark.parametrize("name", METERS)
def test_edges_run_a_meter_in_though_the_signal_starts_at_zero(name, edges, silent):
    meter, x = wired(METERS[name]), np.pad(TONE, (silent, 0))
    want = meter.run(np.pad(x, (30_000, 0), edges))[30_000:]  # the pole has then fallen to 1e-26
    np.testing.assert_allclose(meter.run(x, edges=edges), want, atol=1e-11)


def test_a_graph_that_rests_only_on_silence_warns():
    with pytest.warns(UserWarning, match="does not come to rest"):
        wired(lambda x: (x * x) >> b.IIR([1], [1, -1])).run(TONE, edges="wrap")


def late(x, state, params):
    before, state[0] = state[0], x
    return before * state[1]


def test_edges_need_no_whole_period_of_a_resampler_and_keep_a_functions_first_state():
    graph = b.Custom(late, state=[0, 3], memory=1) >> graphs.resampler(**ANY_RATIO)
    np.testing.assert_allclose(graph.run(np.ones(100), edges="edge"), 3, atol=1e-4)
    stream = graph.compile()
    stream.settle(1)
    np.testing.assert_allclose(stream.process(np.ones(100)), 3, atol=1e-4)


def test_a_meter_after_a_resampler_of_any_ratio_settles():
    graph = graphs.resampler(**ANY_RATIO) >> wired(METERS["power"])
    np.testing.assert_allclose(graph.run(np.full(100, 2.0), edges="edge"), 4, atol=1e-4)


@pytest.mark.parametrize("ramp", [None, 7])
@pytest.mark.parametrize("after", [b.FIR(np.ones(4) / 4), b.IIR([1], [1, -0.5])])
def test_settle_follows_a_mixer_that_was_retuned(after, ramp):
    stream = Graph.of(b.Decimator(2) >> b.Mixer([0.1, 0.3], name="dial") >> after).compile(tunable=["dial"])
    stream.process(np.ones(13))
    stream.retune("dial", frequency=[0.02, -0.11], ramp=ramp)
    stream.process(np.ones(150))
    untouched = stream.copy()
    stream.settle(1)
    np.testing.assert_allclose(stream.process(np.ones(8)), untouched.process(np.ones(8)), atol=1e-12)


def moved(graph):
    marks = {"annotations": [{"core:sample_start": 1000, "core:sample_count": 10}]}
    before = flow.io.Layout((), complex=True, rate=Fraction(44100), frequency=100e6, sigmf=marks)
    (after,) = flow.io.output_layouts(graph.compile(np.complex64), before)
    return after.frequency, after.sigmf["annotations"][0]["core:sample_start"]


@pytest.mark.parametrize(("shift", "up"), [(0, 48000.37), (0.125, 8000.123), (0.0123, 48000.371234)])
def test_metadata_follows_a_resampler_of_any_ratio(shift, up):
    graph = b.Mixer(-shift) >> graphs.resampler(up=up, down=44100)
    frequency, start = moved(graph)
    assert frequency == pytest.approx(100e6 + shift * 44100, rel=0, abs=1e-3)
    assert abs(start - abs(graph.run(np.eye(1, 2000, 1000)[0])).argmax()) <= 1


def test_metadata_moves_by_the_center_of_a_recursive_response():
    sos = signal.butter(4, 0.01, output="sos")
    energy = signal.sosfilt(sos, np.eye(1, 5000)[0]) ** 2
    assert abs(moved(Graph.of(b.SOS(sos)))[1] - 1000 - np.arange(5000) @ energy / energy.sum()) < 1


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
@slow
def test_a_long_delay_takes_no_more_memory_than_it_holds():
    code = """if True:
        import resource, numpy as np, flow, blocks
        graph, x = flow.Graph.of(blocks.Delay(1 << 24)), np.arange(4.0)
        flow.Graph.of(blocks.Delay(1)).run(x, align=True)
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 3 * (8 << 24),) * 2)
        assert (graph.run(x, align=True, edges="wrap") == x).all()
        try:
            graph.compile().settle(1)
        except flow.GraphError as error:
            print(error)
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "not the memory to settle" in done.stdout, done.stderr[-500:]


@pytest.mark.parametrize("bits", [2, 8])
def test_a_quantizer_leaves_a_recording_its_center_frequency(bits):
    graph = Graph.of(b.Mixer(-0.1) >> b.FIR(signal.firwin(31, 0.2)) >> b.Decimator(2) >> b.Quantizer(bits))
    before = flow.io.Layout((), complex=True, rate=Fraction(48000), frequency=1e6)
    (after,) = flow.io.output_layouts(graph.compile(complex), before)
    assert after.frequency == 1e6 + 4800
