"""The state-variable filter, at rest and while it is swept."""

import numpy as np
import pytest
from scipy import signal

import flow
from blocks import SOS, StateVariable
from flow import Graph
from support.exported import Batch

FS = 48000
KINDS = ["lowpass", "highpass", "bandpass", "notch", "allpass", "peak", "lowshelf", "highshelf"]
NOISE = np.random.default_rng(0).normal(size=3000)


def biquad(kind, frequency, q, gain):
    """The bilinear transform of the analog prototypes in R. Bristow-Johnson's cookbook."""
    a = 10 ** (gain / 40)
    slope, usual = np.sqrt(a) / q, [1, 1 / q, 1]
    analog = {
        "lowpass": ([1], usual),
        "highpass": ([1, 0, 0], usual),
        "bandpass": ([1 / q, 0], usual),
        "notch": ([1, 0, 1], usual),
        "allpass": ([1, -1 / q, 1], usual),
        "peak": ([1, a / q, 1], [1, 1 / (a * q), 1]),
        "lowshelf": ([a, a * slope, a * a], [a, slope, 1]),
        "highshelf": ([a * a, a * slope, a], [1, slope, a]),
    }
    return signal.bilinear(*analog[kind], 0.5 / np.tan(np.pi * frequency / FS))


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_the_usual_biquad(kind):
    settings = [(1000, 0.7071, 6), (60, 4, -15), (21000, 0.3, 12)]
    graph = Graph.of(StateVariable(kind, *np.transpose(settings), fs=FS, name="f"))
    wanted = np.transpose([signal.lfilter(*biquad(kind, *each), NOISE) for each in settings])
    for tunable in [], ["f"]:
        np.testing.assert_allclose(graph.compile(tunable=tunable).process(NOISE), wanted, atol=1e-9)


def test_each_lane_may_have_its_own_kind():
    graph = Graph.of(StateVariable(KINDS, 3000, 2, 9, fs=FS, name="f"))
    wanted = np.transpose([signal.lfilter(*biquad(kind, 3000, 2, 9), NOISE) for kind in KINDS])
    for tunable in [], ["f"]:
        stream = graph.compile(np.float32, tunable=tunable)
        np.testing.assert_allclose(stream.process(NOISE), wanted, atol=2e-5)


def swept(block, x, ramp, **new):
    stream = Graph.of(block).compile()
    before = stream.process(x[:1000])
    stream.retune("f", ramp=ramp, **new)
    return np.append(before, stream.process(x[1000:]))


@pytest.mark.parametrize("ramp", [0, 48, 480])
def test_a_sweep_makes_no_burst_where_a_biquad_does(ramp):
    tone = np.sin(2 * np.pi * 1000 / FS * (np.arange(6000) - 1000))  # steepest where the sweep starts
    start, end = (signal.butter(2, f, fs=FS, output="sos") for f in (8000, 60))
    assert abs(swept(SOS(start, name="f"), tone, ramp, sos=end)).max() > 2
    assert abs(swept(StateVariable("lowpass", 8000, fs=FS, name="f"), tone, ramp, frequency=60)).max() < 1.2


def test_a_ramp_is_even_in_octaves():
    tone = np.exp(2j * np.pi * 2000 / FS * np.arange(20000))
    stream = Graph.of(StateVariable("notch", 8000, fs=FS, name="f")).compile(complex)
    stream.retune("f", frequency=500, ramp=len(tone))
    assert abs(stream.process(tone)).argmin() == pytest.approx(len(tone) / 2, abs=20)


def test_c_sweeps_as_the_stream_does(tmp_path):
    block = StateVariable("highshelf", 8000, 1, -6, fs=FS, name="f")
    batch = Batch(tmp_path)
    batch.add(block, [NOISE], tunable=["f"], between=(1000, "$_set_f(state, 60, 2, 9, 480);"))
    np.testing.assert_allclose(
        batch.run()[0][0], swept(block, NOISE, 480, frequency=60, q=2, gain=9), atol=1e-10
    )


def test_sections_in_series_run_as_one_loop():
    section = StateVariable("lowpass", 0.1)
    assert len(Graph.of(section >> section >> section).compile().schedule.steps) == 1
    assert flow.stability(section).stable


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"frequency": 24000}, "between 0 and fs/2"),
        ({"frequency": 0}, "between 0 and fs/2"),
        ({"q": -1}, "q must be positive"),
        ({"gain": 1e6}, "in dB"),
    ],
)
def test_impossible_settings_are_refused_in_a_retune_too(changes, message):
    block = StateVariable("peak", 1000, gain=3, fs=FS, name="f")
    with pytest.raises(ValueError, match=message):
        block.replace(**changes)
    stream = Graph.of(block).compile(tunable=["f"])
    with pytest.raises(ValueError, match=message):
        stream.retune("f", ramp=10, **changes)
    np.testing.assert_allclose(stream.process(NOISE), Graph.of(block).run(NOISE), atol=1e-12)


def test_wrong_kinds_are_refused():
    for kind in "low", [], ["peak", 3], None:
        with pytest.raises(ValueError, match="kind must be one of lowpass"):
            StateVariable(kind, 0.1)
    with pytest.raises(ValueError, match="lanes"):
        StateVariable(["peak", "notch"], [0.1, 0.2, 0.3])
