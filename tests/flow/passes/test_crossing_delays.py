"""Rewrites that move arithmetic across a delay, against the same graphs run as drawn."""

import functools

import numpy as np
import pytest

import blocks as b
from flow import Graph, Stream
from support.random_wiring import RandomGraph
from support.scale import SCALE


def transposed(x, taps, lags=None, name="c"):
    products = [x >> b.Gain(c, name=f"{name}{k}") for k, c in enumerate(taps)]
    total = products[-1]
    for product, lag in zip(products[-2::-1], lags or [1] * (len(taps) - 1), strict=True):
        total = (total >> b.Delay(lag)) + product
    return total


def wired(function, width=None):
    graph = Graph()
    graph.output("y", function(graph.input("x", width=width)))
    return graph


def random_chain(rng):
    """A graph, and some changes of coefficients that it accepts."""
    changes = []

    def taps():
        return rng.normal(size=rng.integers(2, 20)) / 3

    def stage(x, k):
        h, factor, kind = taps(), int(rng.integers(2, 6)), rng.integers(6)
        if kind == 0:
            changes.append((f"c{k}_{rng.integers(len(h))}", {"gain": rng.normal()}))
            return transposed(x, h, rng.integers(1, 4, len(h) - 1).tolist(), f"c{k}_")
        changes.append((f"h{k}", {"taps": taps() if rng.random() < 0.3 else h[::-1]}))
        fir, delay = b.FIR(h, name=f"h{k}"), b.Delay(int(rng.integers(1, 12)))
        if kind == 1:
            return x >> fir >> delay >> b.Decimator(factor)
        if kind == 2:
            return x >> b.Interpolator(int(rng.integers(2, 4))) >> fir >> delay >> b.Decimator(factor)
        if kind == 3:
            changes.append((f"m{k}", {"frequency": rng.uniform(-0.5, 0.5)}))
            return x >> b.Mixer(rng.uniform(-0.5, 0.5), name=f"m{k}") >> fir >> b.Decimator(factor + 2)
        if kind == 4:
            return ((x >> fir >> delay) - 0.5 * x) >> b.Decimator(factor)
        return transposed(x >> b.IIR([1], [1, -0.5]) >> fir, taps(), name=f"t{k}_")

    graph = wired(lambda x: functools.reduce(stage, range(rng.integers(1, 3)), x), [None, 3][rng.integers(2)])
    return graph, changes


def assert_like_the_drawing(stream, drawn):
    state = stream._snapshot().state
    for name, past in drawn._snapshot().state.items():
        np.testing.assert_allclose(state[name], past, atol=1e-11 * max(1, np.nanmax([0, *abs(past).flat])))


@pytest.mark.parametrize("seed", range(30 * SCALE))
def test_outputs_and_states_follow_the_drawing_through_retuning_and_checkpoints(seed, tmp_path):
    rng = np.random.default_rng(seed)
    (graph, changes), channels = random_chain(rng), [None, None, 2][seed % 3]
    stream, drawn = (graph.compile(channels=channels, optimize=o) for o in (True, False))
    shape = [n for n in (stream.inputs[0].width, channels) if n]
    for turn in range(7):
        x = rng.normal(size=(rng.choice([0, 1, 5, 23, 200]), *shape))
        if turn == 5 and seed % 2 and len(x):
            x[-1] = np.nan
        stream.checkpoint(tmp_path / "state.json")
        restored, y = Stream.restore(tmp_path / "state.json"), stream.process(x)
        np.testing.assert_allclose(y, drawn.process(x), atol=1e-11)
        np.testing.assert_array_equal(np.concatenate([restored.process(x[:3]), restored.process(x[3:])]), y)
        assert_like_the_drawing(stream, drawn)
        if turn in (1, 2, 4):
            name, coefficients = changes[rng.integers(len(changes))]
            for each in stream, drawn:
                each.retune(name, **coefficients)


@pytest.mark.parametrize("seed", range(300, 300 + 15 * SCALE))
def test_the_state_of_any_graph_is_that_of_its_drawing(seed):
    case = RandomGraph(seed, size=14, loops=False)
    streams, x = [case.graph.compile(optimize=o) for o in (True, False)], case.inputs(50 + seed % 7)
    for stream in streams:
        stream.process(*x)
    derived = {recipe.wire for recipe in streams[0]._engine.program.recipes}
    got, want = (stream._snapshot().state for stream in streams)
    assert got.keys() >= want.keys()
    for name, (wire, _) in streams[0]._engine.program.state.items():
        if wire in derived:
            np.testing.assert_allclose(got[name], want[name], atol=1e-11 * max(1, abs(want[name]).max()))


def reordered(x, taps):
    return functools.reduce(lambda total, c: c * x + (total >> b.Delay(1)), taps[-2::-1], taps[-1] * x)


def symmetric(x, half):
    products = [c * x for c in half]
    return functools.reduce(lambda total, product: (total >> b.Delay(1)) + product, products + products[::-1])


TAPS = np.random.default_rng(0).normal(size=40)
SHAPES = {
    "transposed": (lambda x: transposed(x, TAPS), TAPS, 1),
    "reordered": (lambda x: reordered(x, np.tile(TAPS, 30)), np.tile(TAPS, 30), 1),
    "symmetric": (lambda x: symmetric(x, TAPS), np.r_[TAPS, TAPS[::-1]], 1),
    "decimated": (lambda x: transposed(x, TAPS) >> b.Delay(2) >> b.Decimator(4), np.r_[0, 0, TAPS], 4),
    "delayed": (
        lambda x: x >> b.FIR(TAPS) >> b.Delay(3) >> b.Gain(2) >> b.Decimator(8),
        np.r_[0, 0, 0, 2 * TAPS],
        8,
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_filter_is_one_step_wherever_its_delays_are_drawn(shape):
    function, taps, factor = SHAPES[shape]
    stream, x = wired(function).compile(), np.random.default_rng(1).normal(size=300)
    assert len(stream.schedule) == 1
    np.testing.assert_allclose(stream.process(x), np.convolve(x, taps)[:300:factor], atol=1e-12)


def test_a_mixer_on_a_real_signal_runs_at_the_low_rate():
    stream = Graph.of(b.Mixer(0.1234, 0.5) >> b.FIR(TAPS) >> b.Decimator(8)).compile()
    x = np.random.default_rng(1).normal(size=3000)
    want = np.convolve(x * np.exp(2j * np.pi * 0.1234 * np.arange(3000) + 0.5j), TAPS)[:3000:8]
    np.testing.assert_allclose(stream.process(x), want, atol=1e-10)
    assert "oscillator" in stream.schedule.steps[-1].kernel


def test_the_stand_in_runs_only_while_old_partial_sums_are_in_the_delays():
    stream = wired(lambda x: transposed(x, TAPS) >> b.Magnitude() >> b.Gain(1, name="volume")).compile()
    stream.process(np.ones(100))
    stream.retune("volume", gain=2)
    assert stream._engine.stand_in is None
    stream.retune("c7", gain=2)
    stream.process(np.ones(38))
    assert stream._engine.stand_in
    stream.process(np.ones(1))
    assert stream._engine.stand_in is None


def test_a_long_delay_is_not_repeated_on_every_wire_before_it():
    graph = Graph()
    total = sum(graph.input(f"x{k}") * (k + 2) for k in range(6))
    graph.output("y", (total >> b.Delay(100_000)) + graph.input("dry"))
    assert sum(graph.compile()._engine.program.history.values()) == 100_000
