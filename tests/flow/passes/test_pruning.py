"""Transforms of which only a few outputs are read, against the graph as drawn."""

import numpy as np
import pytest

import blocks as b
import graphs
from flow import Graph
from flow._run.stream import _restored
from support.random_wiring import in_chunks
from support.scale import SCALE


def transforms(stream):
    return [step for step in stream.schedule.steps if "fft" in step.kernel or "dct" in step.kernel]


@pytest.mark.parametrize("seed", range(10 * SCALE))
def test_a_pruned_transform_equals_the_graph_as_drawn(seed):
    rng, graph = np.random.default_rng(seed), Graph()
    size, hop = int(rng.choice([16, 22, 64])), int(rng.integers(1, 9))
    block = [b.FFT, b.IFFT, b.RealFFT, b.RealIFFT, b.DCT4][seed % 5](size)
    width = size // 2 + 1 if isinstance(block, b.RealIFFT) else size
    frames = graph.input("x") >> b.Framer(width, hop) >> b.Window(rng.random(width), name="window")
    bins, lanes = frames >> block, rng.integers(0, size // 2 + 1, 3)
    graph.output("a", bins >> b.Select(lanes[:2]) >> b.Gain(2, name="gain"))
    graph.output("b", bins >> b.Select([0, lanes[2]]) >> b.Magnitude() >> b.Delay(2))
    x = rng.standard_normal(600)
    x = x if isinstance(block, b.RealFFT) or seed % 3 == 2 else x + 1j * rng.standard_normal(600)
    x[450], window = np.nan, rng.random(width)
    results = []
    for optimize in False, True:
        stream = graph.compile(x.dtype, optimize=optimize)
        assert bool(transforms(stream)) != optimize
        first = in_chunks(stream, [x[:200]], [1, 70])
        stream.retune("window", window=window)
        stream.retune("gain", gain=-3)
        second = stream.process(x[200:300])
        third = _restored(stream._snapshot()._replace(optimize=not optimize)).process(x[300:400])
        stream.process(x[300:400])
        results.append([*first, *second, *third, *stream.process(x[400:])])
    for drawn, pruned in zip(*results, strict=True):
        sound = np.isfinite(drawn)  # an FFT spreads a NaN further than the sum does
        np.testing.assert_allclose(pruned[sound], drawn[sound], rtol=0, atol=1e-12)
    assert np.isnan(results[1][-2]).any()


@pytest.mark.parametrize(("wanted", "pruned"), [([5], True), ([0, 9, 63], True), (range(20), False)])
@pytest.mark.parametrize("hop", [64, 48])
def test_a_channelizer_works_out_only_a_few_channels_that_are_read(wanted, pruned, hop):
    analysis, graph = graphs.channelizer(np.hanning(512), 64, hop, synthesis=None).analysis, Graph()
    channels = graph.input("x") >> analysis >> b.Split(64)
    for k in wanted:
        graph.output(f"y{k}", channels[k])
    x = np.random.default_rng(0).standard_normal(4000).view(complex)
    stream = graph.compile(complex)
    assert bool(transforms(stream)) != pruned
    np.testing.assert_allclose(
        np.atleast_2d(stream.process(x)).T, analysis.run(x)[:, list(wanted)], atol=1e-11
    )


def test_a_transform_whose_outputs_are_remembered_keeps_them_for_the_checkpoint():
    graph = Graph.of(b.Framer(32, 8) >> b.RealFFT(32) >> b.Delay(2) >> b.Select([3]))
    x, states = np.random.default_rng(0).standard_normal(100), []
    for optimize in False, True:
        stream = graph.compile(optimize=optimize)
        stream.process(x)
        states.append(stream._snapshot().state)
    assert states[0].keys() == states[1].keys()
    for name, past in states[0].items():
        np.testing.assert_allclose(states[1][name], past, atol=1e-12)
