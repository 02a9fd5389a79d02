"""The fixed-block adapter."""

import tracemalloc

import numpy as np
import pytest

import blocks as b
import graphs
from flow import Graph, GraphError, live

X = np.random.default_rng(0).uniform(-0.3, 0.3, (20_000, 2)).astype(np.float32)


def mid_and_side():
    graph = Graph()
    left, right = graph.input("left"), graph.input("right")
    graph.output("mid", left + right)
    graph.output("side", (left - right) >> b.Delay([0, 5]))
    return graph


@pytest.mark.parametrize(("up", "down", "block"), [(160, 147, 128), (1, 3, 50), (7, 1, 3), (1, 1, 64)])
def test_blocks_of_any_size_give_the_offline_samples(up, down, block):
    graph = graphs.resampler(np.hanning(40), up, down)
    adapter = live.Adapter(graph.compile(np.float32, channels=2), block, cushion=30)
    out, fed = np.empty((40, block, 2), np.float32), 0
    for each in out:
        while adapter.room >= 17:
            adapter.write(X[fed : (fed := fed + 17)])
        adapter.read(each)
    np.testing.assert_array_equal(out.reshape(-1, 2), graph.run(X[:fed])[: 40 * block])
    assert adapter.dropouts == 0


def test_several_ports_are_a_devices_channels():
    adapter, out = live.Adapter(mid_and_side().compile(np.float32), 100), np.empty((100, 3), np.float32)
    adapter(X[:100], out)
    np.testing.assert_array_equal(out, np.column_stack(mid_and_side().run(*X[:100].T)))


@pytest.mark.parametrize("graph", [mid_and_side(), graphs.stft(np.hanning(257)[:256], 64).round_trip])
def test_a_callback_allocates_no_arrays(graph):
    stream = graph.compile(np.float32, channels=2 // len(graph.inputs))
    adapter = live.Adapter(stream, 2000, clip=True)
    out = np.empty((2000, adapter.output_channels), np.float32)
    tracemalloc.start()
    for block in np.split(5 * X, 10):
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        adapter(block, out)
        assert tracemalloc.get_traced_memory()[1] - before < 4000  # half of one channel's block
    tracemalloc.stop()
    assert adapter.clipped


def test_dropouts_are_silent_counted_and_lose_no_queued_input():
    adapter, out = live.Adapter(Graph.of(b.Gain(2)).compile(), 2), np.ones((2, 1))
    adapter(np.array([[1.0]]), out)
    assert not out.any() and adapter.dropouts == 1
    adapter.write(np.ones((99, 1)))
    adapter(np.array([[2.0]]), out)
    assert out.ravel().tolist() == [2, 4] and adapter.dropouts == 2


def test_graphs_that_no_device_can_serve_are_refused():
    with pytest.raises(GraphError, match="complex"):
        live.Adapter(Graph.of(b.Mixer(0.1)).compile(), 8)
    with pytest.raises(GraphError, match="different rates"):
        live.Adapter(graphs.wavelet_tree("haar", 2).analysis.compile(), 8)


def test_clipping_limits_and_counts_what_is_out_of_range():
    adapter, out = live.Adapter(Graph.of(b.Gain(1)).compile(), 7, clip=True), np.empty((7, 1), np.float32)
    adapter(np.array([[1, -1, 0.5, 1e300, -1.5, np.nan, -np.inf]]).T, out)
    assert out.ravel().tolist() == [1, -1, 0.5, 1, -1, 0, 0]
    assert (adapter.clipped, adapter.not_finite) == (2, 2)


def test_a_cushion_does_not_grow_for_rare_dropouts():
    adapter = live.Adapter(Graph.of(b.Gain(1)).compile(), 8, cushion=24, max_cushion=1000)
    for k in range(5000):  # the input's clock is slow by one frame in 800
        adapter(np.ones((7 if k % 100 == 0 else 8, 1)), np.empty((8, 1)))
    assert adapter.dropouts > 1 and adapter.cushion == 24
