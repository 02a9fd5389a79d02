"""Textbook structures wired from single blocks, and seeded random graphs, for the drawing tests."""

import functools

import numpy as np

from blocks import (
    FFT,
    FIR,
    IFFT,
    CommutatorIn,
    CommutatorOut,
    Decimator,
    Delay,
    Gain,
    Interpolator,
    Join,
    LaneSum,
    PolyphaseBranch,
    Resonator,
    Split,
    Summer,
)
from flow import Graph


def one_pole(delay=1):
    graph = Graph("one pole")
    x, back = graph.input("x"), graph.feedback()
    y = x + 0.5 * (back >> Delay(delay))
    back.close(y)
    graph.output("y", y)
    return graph


def bank(channels=2):
    graph = Graph("bank")
    x = graph.input("x")
    rows = [
        x >> FIR([1, k]) >> Decimator(channels) >> Interpolator(channels) >> FIR([k, 2])
        for k in range(channels)
    ]
    graph.output("y", sum(rows))
    return graph


def delay_line(signal, length):
    taps = [signal]
    for _ in range(length - 1):
        taps.append(taps[-1] >> Delay(1))
    return taps


def polyphase_decimator(factor=3):
    graph = Graph()
    taps = delay_line(graph.input("x"), factor)
    h = np.arange(2.0 * factor)
    graph.output(
        "y", sum(tap >> Decimator(factor) >> PolyphaseBranch(h, factor, k) for k, tap in enumerate(taps))
    )
    return graph


def polyphase_interpolator(factor=3):
    graph = Graph()
    x, h = graph.input("x"), np.arange(2.0 * factor)
    y, *rows = [x >> PolyphaseBranch(h, factor, k, 2) >> Interpolator(factor) for k in range(factor)]
    for row in rows:
        y = (y >> Delay(1)) + row
    graph.output("y", y)
    return graph


def biquad():
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    _, w1, w2 = delay_line(back, 3)
    w = x - 0.5 * w1 - 0.25 * w2
    back.close(w)
    graph.output("y", 2 * w + 3 * w1 + 4 * w2)
    return graph


def lifting():
    graph = Graph()
    x = graph.input("x")
    even, odd = x >> Decimator(2), x >> Delay(1) >> Decimator(2)
    odd = odd - (even >> FIR([0.5, 0.5], name="P(z)"))
    even = even + (odd >> FIR([0.25, 0.25], name="U(z)"))
    graph.output("low", even)
    graph.output("high", odd)
    return graph


def lattice(stages=2):
    graph = Graph()
    a = b = graph.input("x")
    for k in range(stages):
        b = b >> Delay(1)
        a, b = a + 0.1 * (k + 1) * b, b - 0.1 * (k + 1) * a
    graph.output("a", a)
    graph.output("b", b)
    return graph


def two_rails(stages=3):
    graph = Graph()
    a = b = graph.input("x")
    for k in range(1, stages + 1):
        b = b >> Delay(1)
        a, b = a + k / 10 * b, b - k / 10 * a
    graph.output("y", a)
    graph.output("y2", b)
    return graph


def recursive_lattice(stages=3):
    graph = Graph()
    forward, backward = graph.input("x"), [graph.feedback() for _ in range(stages + 1)]
    for k in range(stages, 0, -1):
        late = backward[k - 1] >> Delay(1)
        forward = forward - k / 10 * late
        backward[k].close(k / 10 * forward + late)
    backward[0].close(forward)
    graph.output("y", forward)
    graph.output("y2", backward[-1])
    return graph


def scattering(stages=2):
    """Kelly-Lochbaum junctions."""
    graph = Graph()
    forward, backward = graph.input("x"), [graph.feedback() for _ in range(stages + 1)]
    for k in range(stages, 0, -1):
        late = backward[k - 1] >> Delay(1)
        backward[k].close(0.25 * forward + 0.75 * late)
        forward = 1.25 * forward - 0.25 * late
    backward[0].close(0.5 * forward)
    graph.output("y", backward[-1])
    return graph


def symmetric_fir(pairs=4):
    graph = Graph()
    taps = delay_line(graph.input("x"), 2 * pairs + 1)
    graph.output("y", sum((k + 2) * (taps[k] - taps[-1 - k]) for k in range(pairs)) + 9 * taps[pairs])
    return graph


def transposed_fir(length=5):
    graph = Graph()
    x = graph.input("x")
    graph.output("y", functools.reduce(lambda y, k: (y >> Delay(1)) + k * x, range(3, length + 2), 2 * x))
    return graph


def nested_loops():
    """A second-order sigma-delta modulator without its quantizer."""
    graph = Graph()
    v, y = graph.input("x"), graph.feedback()
    for _ in range(2):
        held = graph.feedback()
        v = (v - y + held) >> Delay(1)
        held.close(v)
    y.close(0.25 * v)
    graph.output("y", y)
    return graph


def split():
    graph = Graph("split")
    x = graph.input("x")
    graph.output("high", x >> FIR([1, -1], name="G(z)") >> Decimator(2))
    graph.output("low", x >> FIR([1, 1], name="H(z)") >> Decimator(2))
    return graph


def nested_tree(levels=2):
    graph = Graph()
    low = graph.input("x")
    for level in range(levels):
        high, low = low >> split()
        graph.output(f"d{level + 1}", high)
    graph.output("a", low)
    return graph


def tree_round_trip(levels=3):
    graph = Graph()
    low, details = graph.input("x"), []
    for _ in range(levels):
        details.append(low >> FIR([1, -1]) >> Decimator(2))
        low = low >> FIR([1, 1]) >> Decimator(2)
    for k, detail in enumerate(reversed(details)):
        late = detail >> Delay(2**k - 1) if k else detail
        low = (late >> Interpolator(2) >> FIR([-0.5, 0.5])) + (low >> Interpolator(2) >> FIR([0.5, 0.5]))
    graph.output("y", low)
    return graph


def dft_bank(channels=4):
    graph = Graph()
    rows = FIR(np.ones((channels, 2)), name="Eₖ(z)")
    bands = (graph.input("x") >> CommutatorIn(channels) >> rows >> IFFT(channels)).named("v")
    graph.output("y", bands >> FFT(channels) >> rows.replace(name="Rₖ(z)") >> CommutatorOut(channels))
    return graph


def resonator_loop(count=85):
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    y = (x - (back >> LaneSum())).named("e") >> Resonator(np.arange(count) / count, 1 / count)
    back.close(y)
    graph.output("y", y)
    return graph


def wired_resonators(count=85):
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    error, states = x - back, []
    for k in range(count):
        own = graph.feedback()
        states.append((error * (1 / count) + own * np.exp(2j * np.pi * k / count)) >> Delay(1))
        own.close(states[-1])
        graph.output(f"y{k}", states[-1])
    back.close(sum(states))
    return graph


def wired_filters(branches=64, length=16):
    graph = Graph()
    x = graph.input("x")
    for k in range(branches):
        graph.output(f"y{k}", sum((n + 2) * tap for n, tap in enumerate(delay_line(x, length))))
    return graph


def wired_transform(channels=32):
    graph = Graph()
    taps = delay_line(graph.input("x"), channels)
    for k, band in enumerate(taps >> Join(channels) >> FFT(channels) >> Split(channels)):
        graph.output(f"y{k}", band)
    return graph


def rate_clash():
    graph = Graph()
    x = graph.input("x")
    graph.output("y", (x >> FIR([1, 1])) + (x >> Gain(2) >> Decimator(2)))
    return graph


def random_graph(seed, size=12, nesting=1, inputs=None):
    """Any wiring at all, legal or not: loops, unread signals, vectors, long names, nested graphs."""
    rng = np.random.default_rng(seed)
    graph = Graph(f"graph {seed}")
    signals = [graph.input(f"x{k}") for k in range(inputs or rng.integers(1, 3))]
    loops = [graph.feedback() for _ in range(rng.integers(3))]
    signals += loops

    def pick():
        return signals[-1 - min(int(rng.exponential(3)), len(signals) - 1)]

    for _ in range(size):
        name = rng.choice([None, None, None, None, "a", "quite a long name", "two\nlines"])
        name = name and str(name)
        match rng.integers(13):
            case 0 | 1 | 2:
                signals.append(pick() + pick() if rng.integers(3) else pick() - pick())
            case 3 | 4:
                signals.append(pick() >> Delay(int(rng.integers(1, 3)), name=name))
            case 5:
                signals.append(pick() >> Gain(rng.normal(), name=name))
            case 6:
                signals.append(pick() >> FIR(rng.normal(size=3), name=name))
            case 7:
                signals.append(pick() >> Decimator(2, name=name) >> Interpolator(2))
            case 8:
                signals += [pick(), pick()] >> Join(2) >> FFT(2) >> Split(2)
            case 9:
                signals.append((pick() * pick()).named(f"wire {len(signals)}"))
            case 10:
                width = int(rng.choice([3, 20]))
                signals.append(pick() >> CommutatorIn(width) >> Gain(range(width)) >> CommutatorOut(width))
            case 11:
                signals.append([pick(), pick(), pick()] >> Summer("-+-", name=name))
            case _ if nesting:
                given = [pick(), pick()] >> random_graph(int(rng.integers(1 << 30)), 4, nesting - 1, 2)
                signals += given if isinstance(given, tuple) else [given]
    for loop in loops:
        loop.close(pick() >> Delay(1))
    for k in range(rng.integers(1, 3)):
        graph.output(f"y{k}", pick())
    return graph


def random_bank(seed, count=20):
    """Like branches, each with a filter "B0", "B1", ..., between a random way in and a random way out."""
    rng = np.random.default_rng(seed)
    graph = Graph()
    start, middle, end = rng.integers(5), rng.integers(4), rng.integers(5)
    if start == 0:
        rows = [graph.input(f"x{k}") for k in range(count)]
    elif start == 1:
        rows = graph.input("x", width=count) >> Split(count)
    else:
        x = graph.input("x")
        if start == 2:
            back = graph.feedback()
            x = x - (back >> Delay(1))
        rows = delay_line(x, count) if start == 3 else [x] * count
    rows = [row >> FIR([1, k], name=f"B{k}") for k, row in enumerate(rows)]
    if middle == 1:
        rows = [row >> one_pole() for row in rows]
    elif middle == 2:
        rows = [row + 0.5 * (row >> Delay(2)) for row in rows]
    elif middle == 3:
        rows = rows >> Join(count) >> FFT(count) >> Split(count)
    if start == 2:
        back.close(sum(rows))
    if end == 0:
        graph.output("y", sum(rows))
    elif end == 1:
        graph.output("y", list(rows) >> Join(count))
    elif end == 2:
        graph.output("y", functools.reduce(lambda total, row: (total >> Delay(1)) + row, rows))
    else:
        for k, row in enumerate(rows):
            graph.output(f"y{k}", row)
    return graph
