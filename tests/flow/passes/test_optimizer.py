"""Each rewrite of the optimizer fires where it should, and changes neither output nor state."""

import itertools
import re

import numpy as np
import pytest

import blocks as b
from flow import Graph
from flow._run.stream import _restored


def taps_of(x, count):
    return list(itertools.accumulate(range(count - 1), lambda tap, _: tap >> b.Delay(), initial=x))


def short_ladder(graph, x, rng):
    return sum(rng.normal() * tap for tap in taps_of(x, rng.integers(2, 24)))


def long_ladder(graph, x, rng):
    return sum(rng.normal() * tap for tap in taps_of(x, rng.integers(24, 40)))


def decimating_branches(graph, x, rng):
    m, h = rng.integers(2, 9), rng.normal(size=rng.integers(10, 60))
    return sum(tap >> b.Decimator(m) >> b.PolyphaseBranch(h, m, k) for k, tap in enumerate(taps_of(x, m)))


def interpolating_branches(graph, x, rng):
    m, x = rng.integers(2, 9), x >> b.Decimator(3)
    h = rng.normal(size=5 * m)
    y, *others = (x >> b.PolyphaseBranch(h, m, k, kind=2) >> b.Interpolator(m) for k in range(m))
    for branch in others:
        y = (y >> b.Delay()) + branch
    return y


def separate_branches(graph, x, rng):
    m = rng.integers(2, 8)
    return [x >> b.FIR(rng.normal(size=30)) >> b.Decimator(m) for _ in range(7)] >> b.Join(7)


def frames(graph, x, rng):
    size, hop = rng.integers(20, 90), rng.integers(1, 30)
    return x >> b.CommutatorIn(size, hop) >> b.Window(rng.normal(size=size)) >> b.Fold(rng.integers(2, 20))


def windowed_transforms(graph, x, rng):
    size, hop = 2 * rng.integers(2, 11), rng.integers(1, 30)
    window = rng.normal(size=size - 1) * (np.arange(size - 1) != 2)
    framed = x >> b.Real() >> b.Framer(size - 1, hop) >> b.Window(window) >> b.Pad(size)
    bins = framed >> b.RealFFT(size) >> b.Delay(2)
    return bins >> b.RealIFFT(size) >> b.Window(np.hanning(size)) >> b.OverlapAdd(size, hop)


def biquads(form):
    def body(graph, x, rng):
        for _ in range(rng.integers(2, 4)):
            (b0, b1, b2), (a1, a2), back = rng.normal(size=3), rng.uniform(-0.45, 0.45, 2), graph.feedback()
            if form == "transposed":
                w = x = b0 * x + ((b1 * x - a1 * back + ((b2 * x - a2 * back) >> b.Delay())) >> b.Delay())
            else:
                _, once, twice = taps_of(back, 3)
                w = (x >> b.FIR([b0, b1, b2]) if form == "I" else x) - a1 * once - a2 * twice
                x = w if form == "I" else b0 * w + b1 * once + b2 * twice
            back.close(w)
        return x

    body.__name__ = f"biquads_{form}"
    return body


def resonators(graph, x, rng):
    back = graph.feedback()
    error = x - back
    ys = [error >> b.Resonator(f, 0.01) for f in rng.uniform(0, 0.5, rng.integers(4, 30))]
    back.close(sum(2 * (y >> b.Real()) for y in ys))
    return ys >> b.Join(len(ys))


def resonators_of_single_blocks(graph, x, rng):
    """Each branch also has an input of its own, as in a synthesis bank."""
    back, ys = graph.feedback(), []
    for k, pole in enumerate(np.exp(2j * np.pi * rng.uniform(size=rng.integers(4, 12)))):
        y = graph.feedback()
        y.close((pole * y - 0.01 * pole * back + (x >> b.FIR(rng.normal(size=6 + k)))) >> b.Delay())
        ys.append(y)
    back.close(sum(ys))
    return back


CASES = [
    (short_ladder, 1, "weighted sum"),
    (long_ladder, 1, "weighted sum of"),
    (decimating_branches, 1, "polyphase"),
    (interpolating_branches, 3, "polyphase"),
    (separate_branches, 2, "polyphase"),
    (frames, 1, "polyphase"),
    (windowed_transforms, 4, "rfft"),
    (biquads("I"), 1, "cascade"),
    (biquads("II"), 2, "cascade"),
    (biquads("transposed"), 1, "cascade"),
    (resonators, 1, "loop of [34] operations"),
    (resonators_of_single_blocks, 14, "loop of [234] operations"),
]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("body", "most_steps", "kernel"), CASES)
def test_rewrite_equals_the_graph_as_drawn(body, most_steps, kernel, seed):
    rng, graph = np.random.default_rng(seed), Graph()
    graph.output("y", body(graph, graph.input("x"), rng))
    dtype = [np.float64, np.float64, np.complex128][seed]
    x = rng.normal(size=2 * 700).view(dtype)[:700]
    expected = graph.run(x, optimize=False)
    stream = graph.compile(dtype)
    assert len(stream.schedule) <= most_steps and re.search(kernel, str(stream.schedule))
    pieces = []
    for k, chunk in enumerate(np.split(x, [200, 203, 410])):
        pieces.append(stream.process(chunk))
        stream = _restored(stream._snapshot()._replace(optimize=k % 2 == 1))
    np.testing.assert_allclose(np.concatenate(pieces), expected, atol=1e-12 * np.abs(expected).max(), rtol=0)


def test_schedule_names_what_was_fused():
    chain = b.Interpolator(3, name="up") >> b.FIR(np.ones(9), name="h") >> b.Decimator(2, name="down")
    (step,) = Graph.of(chain).compile().schedule.steps
    assert set(step.blocks) == {"up", "h", "down"}
    assert len(Graph.of(chain).compile(optimize=False).schedule) == 3
