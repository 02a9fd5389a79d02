"""Tunable blocks, ramps, and retuning that leaves the rest of a graph alone."""

import os
import pickle
import threading

import numpy as np
import pytest
from scipy import signal

import blocks as b
from flow import DelayFreeLoopError, Graph, GraphError, Stream
from flow._wire.edit import replaced
from support.random_wiring import RandomGraph, several

X = np.random.default_rng(0).normal(size=400)
LOW, HIGH = signal.butter(4, 0.1, output="sos"), signal.cheby1(4, 1, 0.6, "high", output="sos")


def line(old, new, start, ramp, length=400):
    """The value at each sample."""
    share = np.clip((np.arange(length) - start + 1) / ramp, 0, 1)
    return np.asarray(old) + np.multiply.outer(share, np.asarray(new) - old)


def varying(x, numerators, denominators=None):
    """Direct form I, with a row of coefficients for each sample."""
    y = np.zeros(len(x), np.result_type(x, numerators))
    for n in range(len(x)):
        y[n] = sum(g * x[n - k] for k, g in enumerate(numerators[n]) if k <= n)
        if denominators is not None:
            y[n] -= sum(g * y[n - k] for k, g in enumerate(denominators[n][1:], 1) if k <= n)
    return y


def sections(x, rows):
    for k in range(rows.shape[1]):
        x = varying(x, rows[:, k, :3], rows[:, k, 3:])
    return x


def with_ramp(stream, x, cuts, **change):
    first = stream.process(x[:100])
    stream.retune("k", **change)
    return np.concatenate([first, *map(stream.process, np.split(x[100:], cuts))])


def limiter(top, name):
    return b.Formula("clip(x, bottom, top)", bottom=-np.inf, top=top, name=name)


def resonator(frequency, name):
    return b.LosslessResonator(frequency, 0.1j, name=name)


def rotating(poles):
    return varying(X, 0.1j * np.c_[np.ones(400), poles], np.c_[np.ones(400), -poles])


TAPS = np.random.default_rng(1).normal(size=(2, 37))
RAMPS = {
    "gain": (b.Gain, "gain", 0.0, 2.0, lambda g: g * X),
    "lanes": (b.Gain, "gain", [1, 2j, 3], [0, 1, -1j], lambda g: g * X[:, None]),
    "taps": (b.FIR, "taps", TAPS[0] * (np.arange(37) > 3), TAPS[1], lambda h: varying(X, h)),
    "formula": (limiter, "top", [2, 0.1], [0.5, 1], lambda top: np.minimum(X[:, None], top)),
    "resonator": (resonator, "frequency", 0.01, 0.3, lambda f: rotating(np.exp(2j * np.pi * f))),
    "sections": (b.SOS, "sos", LOW, HIGH, lambda rows: sections(X, rows)),
    "flat": (b.SOS, "sos", [[1.0, 0, 0, 1, 0, 0]], LOW[1:], lambda rows: sections(X, rows)),
}


@pytest.mark.parametrize("tunable", [["k"], []])
@pytest.mark.parametrize("case", RAMPS)
def test_a_ramp_is_a_straight_line_under_any_chunking(case, tunable):
    kind, key, old, new, reference = RAMPS[case]
    graph = Graph.of(kind(old, name="k"))
    whole, cut = (
        with_ramp(graph.compile(tunable=tunable), X, cuts, ramp=150, **{key: new})
        for cuts in ([], [1, 2, 77, 149, 151])
    )
    np.testing.assert_allclose(whole, reference(line(old, new, 100, 150)), atol=1e-12)
    np.testing.assert_array_equal(cut, whole)


def test_a_ramp_counts_the_blocks_own_samples_and_ends_on_the_very_value():
    stream = Graph.of(b.Decimator(4) >> b.Gain(1, name="k")).compile(np.float32, channels=2, tunable="k")
    y = with_ramp(stream, np.ones((200, 2)), [3], gain=0.1, ramp=7)
    np.testing.assert_allclose(y[:, 1], line(1, 0.1, 25, 7, 50), rtol=1e-7)
    assert (y[31:] == np.float32(0.1)).all()


@pytest.mark.parametrize("block", [b.Gain(1, name="k"), b.Mixer(0.01, name="k")])
def test_a_ramp_survives_a_checkpoint_and_the_retuning_of_another_block(block, tmp_path):
    key = next(iter(block.coefficients()))
    stream = Graph.of(b.FIR([1, 0.5], name="other") >> block).compile(tunable=["k"])
    with_ramp(stream, X[:150], [], ramp=200, **{key: 0.2})
    stream.checkpoint(tmp_path / "state.json")
    restored, pickled = Stream.restore(tmp_path / "state.json"), pickle.loads(pickle.dumps(stream))
    pickled.retune("other", taps=[1, 0.5, 0])
    want = stream.process(X)
    np.testing.assert_array_equal(restored.process(X), want)
    np.testing.assert_array_equal(pickled.process(X), want)
    stream.reset()
    plain = Graph.of(b.FIR([1, 0.5]) >> block.replace(**{key: 0.2}))
    np.testing.assert_allclose(stream.process(X), plain.run(X), atol=1e-12)


def test_a_second_ramp_starts_where_the_first_has_got_to():
    stream = Graph.of(b.Gain(0, name="k")).compile(tunable=["k"])
    stream.retune("k", gain=8, ramp=8)
    assert stream.process(np.ones(4)).tolist() == [1, 2, 3, 4]
    stream.retune("k", gain=0, ramp=2)
    assert stream.process(np.ones(3)).tolist() == [2, 0, 0]


@pytest.mark.parametrize(
    ("old", "new", "ramp"), [(1000, 3000.5, None), (1000, -700, 90), ([50, 60], [900, 60], 40)]
)
def test_a_mixers_phase_is_the_running_sum_of_its_frequency(old, new, ramp):
    stream = Graph.of(b.Mixer(old, 0.3, fs=8000, name="k")).compile(tunable=["k"])
    first = with_ramp(stream, X[:130], [5], frequency=new, ramp=ramp)
    stream.retune("k", frequency=old, phase=1.3, ramp=50)
    frequency = line(old, new, 100, ramp or 1)
    frequency[130:] = line(frequency[129], old, 130, 50)[130:]
    angle = (2 * np.pi * (np.cumsum(frequency, axis=0) - frequency) / 8000).T + line(0.3, 1.3, 130, 50)
    np.testing.assert_allclose(np.r_[first, stream.process(X[130:])], (X * np.exp(1j * angle)).T, atol=1e-11)


def looped(block):
    graph = Graph()
    back = graph.feedback()
    back.close(y := graph.input("x") - (back >> block))
    graph.output("y", y)
    return graph


def follow(x, state, params):
    state[0] += params[0] * (x - state[0])
    return state[0]


ROOM = b.FIR(np.random.default_rng(2).normal(size=3000) / 50, name="room")
CHANGES = {
    "gain after a room": (ROOM >> b.Gain(1, name="k"), {"gain": 0}),
    "room": (b.Gain(2) >> ROOM.replace(name="k"), {"taps": ROOM.taps[::-1]}),
    "decimator": (b.FIR(TAPS[0], name="k") >> b.Decimator(3) >> ROOM, {"taps": TAPS[1]}),
    "unscaled sections": (b.SOS(LOW, name="k") >> ROOM, {"sos": 2 * HIGH}),
    "filter in a loop": (looped(b.FIR([0, 0.5, 0], name="k")) >> ROOM, {"taps": [0, 0.1, 0.3]}),
    "gain in a long loop": (looped(b.Delay(70) >> b.Gain(0.5, name="k")), {"gain": -0.7}),
    "resonator": (looped(b.Resonator(0.1, 0.05, name="k")), {"frequency": 0.25}),
    "window": (b.Framer(8, 4) >> b.Window(np.ones(8), name="k") >> b.FFT(8), {"window": np.arange(8)}),
    "custom": (b.Custom(follow, state=1, params=[0.5], name="k"), {"params": [0.1]}),
    "mixer": (b.Mixer(0.1, name="k"), {"phase": 1}),
}


@pytest.mark.parametrize("case", CHANGES)
def test_retuning_in_place_gives_what_compiling_again_does(case):
    graph, change = Graph.of(CHANGES[case][0]), CHANGES[case][1]
    plain = graph.compile()
    first = plain.process(X[:100])
    snapshot = plain._snapshot()
    again = plain._rebuilt(
        snapshot._replace(diagram=graph.replace("k", _changed(plain, change))._diagram), ["k"]
    )
    want = np.concatenate([first, again.process(X[100:])])
    for tunable in [], ["k"]:
        stream = graph.compile(tunable=tunable)
        engine, kernels = stream._engine, dict(stream._engine.program.kernels)
        np.testing.assert_allclose(with_ramp(stream, X, [50], **change), want, atol=1e-11)
        assert stream._engine is engine
        assert all(
            kernel is kernels[step]
            for step, kernel in engine.program.kernels.items()
            if "room" in step.origins()
        )
        np.testing.assert_allclose(stream.copy().process(X), again.copy().process(X), atol=1e-11)


def _changed(stream, change):
    return next(node.item for node in stream._tuning.flat.nodes if node.item.name == "k").replace(**change)


def test_a_name_stands_for_all_its_uses_and_a_nested_graph_for_its_blocks():
    twice, inner = b.Gain(2, name="g"), Graph("eq")
    inner.output("y", inner.input("x") >> twice >> b.Delay(1) >> twice)
    outer = Graph()
    outer.output("y", outer.input("x") >> inner)
    stream = outer.compile(tunable=["eq"])
    engine = stream._engine
    stream.retune("eq/g", gain=3)
    stream.retune("g#2", gain=5)
    assert stream.copy().process([1, 0]).tolist() == stream.process([1, 0]).tolist() == [0, 15]
    assert stream._engine is engine


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"taps": [0, np.nan]}, ValueError, "finite"),
        ({"taps": "loud"}, ValueError, "numbers"),
        ({"gain": 2}, GraphError, "are: taps"),
        ({}, GraphError, "are: taps"),
        ({"taps": [0, 1j]}, GraphError, "width or type"),
        ({"taps": [1, 1]}, DelayFreeLoopError, "k"),
        ({"taps": [0, 1, 1], "ramp": 9}, GraphError, "pad with zeros"),
        ({"taps": [0, 1], "ramp": -1}, ValueError, "ramp"),
    ],
)
def test_a_refused_change_leaves_the_stream_as_it_was(change, error, words):
    graph = looped(b.FIR([0, 0.5], name="k"))
    stream = graph.compile(tunable=["k"])
    first = stream.process(X[:9])
    with pytest.raises(error, match=words):
        stream.retune("k", **change)
    np.testing.assert_allclose(np.r_[first, stream.copy().process(X[9:])], graph.run(X), atol=1e-14)


def test_only_blocks_with_coefficients_can_be_tunable():
    graph = Graph.of(b.Delay(1, name="wait") >> b.Gain(1, name="volume"))
    with pytest.raises(GraphError, match="'wait' has no coefficients"):
        graph.compile(tunable=["wait"])
    with pytest.raises(GraphError, match="it has volume"):
        graph.compile(tunable=["volum"])


def test_another_thread_never_tears_a_chunk():
    stream, done = Graph.of(b.Gain([1, 1], name="k")).compile(tunable=["k"]), threading.Event()

    def turn():
        for gain in range(2, 3000):
            stream.retune("k", gain=[gain, gain])
        done.set()

    threading.Thread(target=turn).start()
    while not done.is_set():
        assert np.ptp(stream.process(np.ones(3000))) == 0
    assert stream.process([1]).tolist() == [[2999, 2999]]


@pytest.mark.parametrize("seed", range(400, 400 + 4 * int(os.environ.get("BANDFLOW_TEST_SCALE", 1))))
def test_any_block_of_a_random_graph_is_retuned_as_in_its_drawing(seed):
    case, channels = RandomGraph(seed, size=8), [None, 3][seed % 2]
    drawn = case.graph.compile(optimize=False, channels=channels)
    nodes = [node for node in drawn._tuning.flat.nodes if node.item.coefficients()]
    chosen = [nodes[k] for k in case.rng.permutation(len(nodes))[:3]]
    streams = [case.graph.compile(channels=channels, tunable=[n.name for n in chosen[:k]]) for k in (0, 2)]
    for node in [*chosen, None]:
        x = case.inputs(60)
        x = [np.stack([v, -v, v[::-1]], -1) for v in x] if channels else x
        want = several(drawn.process(*x))
        for stream in streams:
            for y, right in zip(several(stream.process(*x)), want, strict=True):
                np.testing.assert_allclose(y, right, atol=1e-11 * max(1, abs(right).max(initial=0)))
        if node:
            key, values = list(node.item.coefficients().items())[-1]
            changed = drawn._diagram, node.name, node.item.replace(**{key: 0.9 * values})
            drawn = drawn._rebuilt(drawn._snapshot()._replace(diagram=replaced(*changed)), [node.name])
            for stream in streams:
                stream.retune(node.name, **{key: 0.9 * values})
