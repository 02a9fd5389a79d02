"""`Graph.run` keeps its streams, and nothing but the time shows that it does."""

import copy
import gc
import os
import pickle
import tracemalloc
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import ndimage, signal

import flow
from blocks import FIR, SOS, Block, Custom, Decimator, Delay, Gain, Matrix, Mixer
from flow import Graph
from flow._run import kept, records
from flow._run.stream import Stream

X = np.random.default_rng(0).standard_normal(600)
TAPS = np.array([1.0, 2, 3, 4, 3, 2, 1])
MODES = {"zero": "constant", "edge": "nearest", "symmetric": "reflect", "reflect": "mirror", "wrap": "wrap"}
SCALE, TABLE = 2.0, np.array([1.0])


@pytest.fixture
def compiled(monkeypatch):
    """A weak reference to each stream that is compiled."""
    streams, build = [], Stream._build

    def counted(stream, diagram):
        streams.append(weakref.ref(stream))
        build(stream, diagram)

    monkeypatch.setattr(Stream, "_build", counted)
    return streams


def alive(streams):
    return sum(stream() is not None for stream in streams)


@pytest.mark.parametrize("long_from", [1, 1 << 17])
@pytest.mark.parametrize("edges", MODES)
def test_clips_of_any_length_share_one_stream(edges, long_from, compiled, monkeypatch):
    monkeypatch.setattr(records, "_WORTH_NOT_COPYING", long_from)
    graph = Graph.of(FIR(TAPS) >> Decimator(3))
    graph.run(np.full(50, np.nan), align=True, edges=edges)
    for length in 600, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 599:
        wanted = ndimage.convolve1d(X[:length], TAPS, mode=MODES[edges])[::3]
        np.testing.assert_allclose(graph.run(X[:length], align=True, edges=edges), wanted, atol=1e-12)
    assert len(compiled) == 1


@pytest.mark.parametrize("long_from", [1, 1 << 17])
@pytest.mark.parametrize("lengths", [(30, 10), (31, 4), (7, 50), (0, 3)])
@pytest.mark.parametrize("options", [{"edges": "reflect"}, {"delay": 4, "edges": "wrap"}, {"delay": 5}])
def test_inputs_out_of_step_give_what_their_chunks_do(options, lengths, long_from, monkeypatch):
    monkeypatch.setattr(records, "_WORTH_NOT_COPYING", long_from)
    graph = Graph()
    fast = graph.input("fast") >> FIR(TAPS) >> Mixer(0.125)
    graph.output("sum", (fast >> Decimator(3)) + (graph.input("slow") >> Delay(2)))
    graph.output("filtered", fast)
    inputs = X[: lengths[0]], X[100:][: lengths[1]]
    pieces = flow.process_whole(graph.compile(), [inputs], ending=lambda _: inputs, **options)
    wanted = [np.concatenate(parts) for parts in zip(*pieces, strict=True)]
    for _ in range(2):
        for got, want in zip(graph.run(*inputs, **options), wanted, strict=True):
            np.testing.assert_allclose(got, want, atol=1e-12)


def test_a_recursive_graph_is_measured_once_and_starts_at_rest(compiled):
    sos = signal.butter(2, 0.3, output="sos")
    graph = Graph.of(SOS(sos))
    for x in X, X[:50] + 3, X[::-1]:
        np.testing.assert_allclose(graph.run(x), signal.sosfilt(sos, x), atol=1e-12)
        settled = signal.sosfilt(sos, x, zi=x[0] * signal.sosfilt_zi(sos))[0]
        np.testing.assert_allclose(graph.run(x, edges="edge"), settled, atol=1e-12)
    assert len(compiled) == 3  # one for each kind of call, and one that timed the decay


def test_a_nonlinear_meter_is_timed_on_each_signal_without_compiling(compiled):
    graph = Graph()
    graph.output("y", abs(graph.input("x")) >> SOS(sos := signal.butter(2, 0.3, output="sos")))
    for x in X, 1e6 * X[:90]:
        wanted = signal.sosfilt(sos, abs(np.pad(x, (500, 0), "wrap")))[500:]
        np.testing.assert_allclose(graph.run(x, edges="wrap"), wanted, rtol=1e-10)
    assert len(compiled) == 2


def test_types_shapes_and_options_are_told_apart():
    graph = Graph()
    graph.output("y", graph.input("x") >> Gain(2, name="double") >> Delay(1))
    for _ in range(2):
        assert graph.run(np.float32([1, 2])).dtype == np.float32
        assert graph.run([1j, 2]).tolist() == [0, 2j]
        assert graph.run([[1, 2], [3, 4]]).tolist() == [[0, 0], [2, 4]]
        assert graph.run([[1, 2], [3, 4]], axis=1).tolist() == [[0, 2], [0, 6]]
        assert graph.run([1, 2], output=["double"]).tolist() == [2, 4]
        assert graph.run([1, 2], delay=[1]).tolist() == graph.run([1, 2], delay=1).tolist() == [2, 4]
        assert graph.run([1, 2], delay=np.array([0])).tolist() == [0, 2]
        for equal_to_one in True, [True]:
            with pytest.raises(TypeError, match="delay must be a number"):
                graph.run([1, 2], delay=equal_to_one)
        with pytest.raises(ValueError, match="put a single sample in a list"):
            graph.run(1)
        with pytest.raises(ValueError, match="edges must be one of"):
            graph.run([1, 2], edges=["zero"])


@pytest.mark.parametrize("options", [{}, {"align": True}])
def test_results_are_the_callers_own(options):
    graph = Graph.of(FIR(TAPS))
    first = graph.run(X, **options)
    before = first.copy()
    graph.run(-X, **options)[:] = 0
    np.testing.assert_array_equal(first, before)
    np.testing.assert_array_equal(graph.run(X, **options), before)


def test_a_graph_that_is_wired_further_is_compiled_again(compiled):
    inner, outer = Graph(), Graph()
    inner.output("y", 2 * (x := inner.input("x")))
    outer.output("y", outer.input("x") >> inner)
    assert inner.run([1]) == outer.run([1]) == 2
    inner.output("z", 3 * x)
    assert inner.run([1]) == (2, 3)
    assert outer.run([1]) == 2  # it holds the inner graph as that stood
    assert (len(compiled), alive(compiled)) == (3, 2)


def scaled(x, state, params):
    return SCALE * TABLE[0] * x


@pytest.mark.slow
def test_a_custom_function_is_compiled_again_when_what_it_reads_has_changed(compiled, monkeypatch):
    monkeypatch.setitem(globals(), "TABLE", TABLE.copy())
    graph = Graph.of(Graph.of(Gain(1)) >> Graph.of(Custom(scaled)))
    assert graph.run([1]) == graph.run([1]) == 2
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    assert graph.run([1]) == 3
    TABLE[0] = 5
    assert graph.run([1]) == graph.run([1]) == 15
    assert (len(compiled), alive(compiled)) == (3, 1)


def test_so_is_a_users_block_whose_equations_have_changed(compiled):
    taps = [1.0, 1.0]

    class Shared(Block):
        def equations(self, inputs):
            return FIR(taps).equations(inputs)

    graph = Graph.of(Shared())
    assert graph.run([1, 0]).tolist() == graph.run([1, 0]).tolist() == [1, 1]
    taps[1] = 7.0
    assert graph.run([1, 0]).tolist() == [1, 7]
    assert len(compiled) == 2


def test_warnings_come_every_time_and_from_the_callers_line(compiled):
    graph = Graph.of(FIR([1, 1]))
    for _ in range(2):
        with pytest.warns(UserWarning, match="out of line") as caught:
            graph.run(X, align=True)
        assert [warning.filename for warning in caught] == [__file__]
        with warnings.catch_warnings(), pytest.raises(UserWarning):
            warnings.simplefilter("error")
            graph.run(X, align=True)
    assert len(compiled) == 1


def test_a_mask_is_warned_of_only_when_there_is_one():
    graph = Graph.of(FIR(TAPS))
    for _ in range(2):
        with pytest.warns(UserWarning, match="mask"):
            graph.run(np.ma.masked_less(X, 0), align=True)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            graph.run(X, align=True)


def test_copies_and_pickles_leave_the_streams_behind(compiled):
    graph = Graph.of(FIR(TAPS)) >> Gain(1)
    stored, y = pickle.dumps(graph), graph.run(X)
    assert len(pickle.dumps(graph)) == len(stored)
    for twin in copy.copy(graph), copy.deepcopy(graph), pickle.loads(pickle.dumps(graph)):
        np.testing.assert_array_equal(twin.run(X), y)
    del graph, twin
    assert alive(compiled) == 0


@pytest.mark.parametrize("make", [lambda: FIR(TAPS), lambda: Gain(1) >> FIR(TAPS)], ids=["block", "chain"])
def test_graphs_of_one_block_share_its_streams_while_it_lives(make, compiled):
    block = make()
    for length in 600, 7, 50:
        np.testing.assert_allclose(Graph.of(block).run(X[:length]), np.convolve(X, TAPS)[:length], atol=1e-12)
    assert len(compiled) == 1
    del block
    assert alive(compiled) == 0


def test_a_graph_of_a_block_that_is_wired_further_leaves_the_others_alone(compiled):
    block = FIR(TAPS)
    further = Graph.of(block)
    further.run(X)
    further.output("twice", 2 * further.signal("y"))
    assert [y.tolist() for y in further.run([1.0])] == [[1], [2]]
    assert Graph.of(block).run([1.0]).tolist() == [1]
    assert len(compiled) == 2


def test_threads_never_share_a_stream():
    graph = Graph.of(FIR(TAPS))
    clips = [np.tile(X, 20 + k) * k for k in range(40)]
    with ThreadPoolExecutor(4) as pool:
        for x, y in zip(clips, pool.map(lambda x: graph.run(x, align=True), clips), strict=True):
            np.testing.assert_allclose(y, np.convolve(x, TAPS, "same"), atol=1e-10)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_passes_over_a_stream_that_was_in_use():
    graph = Graph.of(Gain(2))
    graph.run(X)
    (loan,) = graph._kept()[1]._all()
    with loan.lent, loan.stream._lock:
        if not (child := os.fork()):
            try:
                os._exit(0 if graph.run([4]) == 8 else 1)
            finally:
                os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


def test_the_streams_unused_for_longest_go_first(compiled, monkeypatch):
    monkeypatch.setattr(kept, "_MOST_STREAMS", 3)
    favorite, *others = (Graph.of(Gain(k + 1)) for k in range(6))
    for graph in others:
        assert favorite.run([1]) == 1
        graph.run([1])
    assert (len(compiled), alive(compiled)) == (6, 3)


@pytest.mark.parametrize("block", [Delay(50_000), Matrix(X[:128, None] * X[:128])], ids=["delay", "matrix"])
def test_memory_stays_within_the_limit(block, compiled, monkeypatch):
    monkeypatch.setattr(kept, "_MOST_BYTES", 3 << 20)
    graphs, x = [Graph.of(block.replace()) for _ in range(7)], np.ones((4, 128) if block.input_width else 4)
    Graph.of(block.replace()).run(x)
    tracemalloc.start()
    try:
        for graph in graphs:
            graph.run(x)
        gc.collect(1)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 0 < alive(compiled) < len(graphs)
    assert held < 3 << 20


def test_a_stream_above_the_limit_is_not_kept_and_displaces_none(compiled, monkeypatch):
    monkeypatch.setattr(kept, "_MOST_BYTES", 1 << 20)
    graphs = Graph.of(Gain(2)), Graph.of(Delay(1 << 18))
    for graph in graphs:
        graph.run(X)
    assert [stream() is not None for stream in compiled] == [True, False]
