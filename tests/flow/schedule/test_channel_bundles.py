"""Channels that run as the lanes of one vector are still independent copies."""

import pickle

import numpy as np
import pytest
from scipy import signal

import blocks as b
from flow import Graph
from flow._run.stream import _restored

SOS = signal.butter(4, 0.2, output="sos")


@pytest.mark.parametrize(
    ("channels", "workers", "dtype"),
    [
        (2, 1, np.float64),
        (5, 1, np.complex128),
        (32, 1, np.float32),
        (67, 2, np.float32),
        (53, 3, np.complex64),
    ],
)
def test_each_channel_is_filtered_as_scipy_does(channels, workers, dtype):
    x = np.random.default_rng(0).normal(size=(9000, channels, 2)).view(complex)[..., 0]
    x = (x if np.dtype(dtype).kind == "c" else x.real).astype(dtype)
    x[8000, 1] = np.nan
    stream = Graph.of(b.SOS(SOS)).compile(dtype, channels=channels, workers=workers)
    assert stream._engine.program.bundle > 1
    first = stream.process(x[:7])
    y = np.concatenate([first, pickle.loads(pickle.dumps(stream)).process(x[7:])])
    np.testing.assert_allclose(y, signal.sosfilt(SOS, x, axis=0), atol=20 * np.finfo(dtype).eps)


def compressor():
    graph = Graph()
    x, back = graph.input("x", width=2), graph.feedback()
    level = np.maximum(abs(x), (back >> b.Delay(1)) >> b.Gain([0.9, 0.8], name="tune"))
    back.close(level)
    graph.output("y", (x / (1 + level)) >> b.Quantizer([12, 8]) >> b.LaneSum())
    return graph, {"gain": [0.5, 0.7]}


def two_bands():
    split = b.FIR([[1, 1j, 0.5], [1, -1, 2]], name="tune") >> b.Delay(1) >> b.Decimator(2)
    return Graph.of(b.IIR([1], [1, -0.5]) >> split >> b.IIR([1], [1, 0.3j]) >> b.Interpolator(3)), {
        "taps": [[1, 2j, 3], [4, 5, 6]]
    }


@pytest.mark.parametrize("build", [compressor, two_bands])
def test_lanes_rates_states_and_retuning_are_those_of_the_drawing(build):
    (graph, change), rng = build(), np.random.default_rng(0)
    stream, drawn = (graph.compile(channels=21, optimize=o) for o in (True, False))
    assert stream._engine.program.bundle > 1
    for turn, length in enumerate([101, 2, 700, 5]):
        x = rng.normal(size=(length, *[stream.inputs[0].width] * bool(stream.inputs[0].width), 21))
        np.testing.assert_allclose(stream.process(x), drawn.process(x), atol=1e-12)
        if turn == 0:
            for each in stream, drawn:
                each.retune("tune", **change)
        if turn == 2:
            stream, drawn = (_restored(s._snapshot()._replace(optimize=s is drawn)) for s in (drawn, stream))


@pytest.mark.parametrize("lanes", [33, 70])
def test_a_wide_loop_gives_each_lane_its_own_coefficients(lanes):
    poles, x = 0.9 * np.exp(1j * np.arange(lanes)), np.random.default_rng(0).normal(size=300)
    y = Graph.of(b.IIR(np.ones((lanes, 1)), np.c_[np.ones(lanes), -poles])).run(x)
    np.testing.assert_allclose(y.T, [signal.lfilter([1], [1, -p], x) for p in poles], atol=1e-13)
