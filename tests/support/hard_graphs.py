"""Ill-conditioned graphs, and their answers worked out in mpmath or in whole numbers."""

from fractions import Fraction
from functools import reduce

import mpmath
import numpy as np
from scipy import signal, stats

from blocks import FIR, IIR, Decimator, Delay, Gain, Interpolator, Matrix, Quantizer
from flow import Graph
from support.scale import SCALE

mp = mpmath.mp.clone()
mp.dps = 200


def seeds(count):
    return range(count * SCALE)


def chain(blocks):
    return reduce(lambda a, b: a >> b, blocks)


def loop(block, k, delay=1):
    """y = block(x - k·y[n - delay])."""
    graph = Graph()
    back = graph.feedback()
    y = (graph.input("x") - k * (back >> Delay(delay))) >> block
    back.close(y)
    graph.output("y", y)
    return graph


def echo(delay, gain):
    graph = Graph()
    x = graph.input("x")
    graph.output("y", x + gain * (x >> Delay(delay)))
    return graph


def narrow_sections(random, most=8):
    """A classical filter of high order, with a band down to 3e-4 of the sample rate."""
    order, edge = int(random.integers(3, most + 1)), 10 ** random.uniform(-3.2, -1.3)
    kind = random.choice(["lowpass", "lowpass", "highpass", "bandpass"])
    if kind == "bandpass":
        order, edge = order // 2 + 1, random.uniform(0.02, 0.8) + np.array([0, edge])
    design = random.choice(["butter", "cheby1", "cheby2", "ellip", "bessel"])
    return signal.iirfilter(order, edge, rp=0.5, rs=70, btype=kind, ftype=design, output="sos")


def exactly(values):
    return np.array([Fraction(float(value)) for value in values], object)


def multiplied_out(sos):
    """The b and a of a cascade, as fractions."""
    return tuple(reduce(np.convolve, map(exactly, part)) for part in (sos[:, :3], sos[:, 3:]))


def closed(b, a, k, delay=1):
    """The b and a of `loop` round b/a."""
    late = np.concatenate([[0] * delay, b * Fraction(k)])
    return b, late + np.concatenate([a, [0] * (len(late) - len(a))])


def all_inside(a, radius=1):
    """Whether every root of a is within the radius, by the Schur-Cohn test in 200 digits."""
    a = [c / mp.mpf(radius) ** n for n, c in enumerate(_floats(a))]
    while len(a) > 1:
        if abs(k := a[-1] / a[0]) >= 1:
            return False
        a = [x - k * y for x, y in zip(a[:-1], a[:0:-1], strict=True)]
    return True


def _floats(fractions):
    return [mp.mpf(c.numerator) / c.denominator for c in map(Fraction, fractions)]


def _at(coefficients, z):
    return mp.fsum(c * z**-n for n, c in enumerate(coefficients) if c)


def newton_step(a, z):
    """|p/p′| at z: a root lies within the order times this."""
    a, z = _floats(a), mp.mpc(z)
    return float(abs(z * _at(a, z) / _at([n * c for n, c in enumerate(a)], z)))


def response(b, a, frequencies):
    """The gains and group delays of b/a."""
    b, a, gains, delays = _floats(b), _floats(a), [], []
    for f in frequencies:
        z = mp.expjpi(2 * (mp.mpf(float(f)) + mp.mpf(10) ** -30))
        top, bottom = (_at([n * c for n, c in enumerate(p)], z) / _at(p, z) for p in (b, a))
        gains.append(complex(_at(b, z) / _at(a, z)))
        delays.append(float((top - bottom).real))
    return np.array(gains), np.array(delays)


def orthogonal(random, size):
    if random.random() < 0.5:
        return np.eye(size) - 2 / size
    return stats.ortho_group.rvs(size, random_state=random)


def reverb(delays, matrix, damping=None):
    """A feedback delay network, with a filter in each line if `damping` is given."""
    graph = Graph()
    back = graph.feedback()
    y = (graph.input("x") + back) >> Delay(list(delays))
    back.close((y if damping is None else y >> damping) >> Matrix(matrix))
    graph.output("y", y)
    return graph


def boxcars(stages, factor):
    """The taps of a CIC filter, as whole numbers."""
    taps = np.array([1], object)
    for _ in range(stages):
        sums = np.cumsum(np.concatenate([taps, [0] * (factor - 1)]))
        taps = sums - np.concatenate([[0] * factor, sums[:-factor]])
    return taps


CIC_DRAWINGS = "sections", "wires", "expanded", "one block", "averages", "combs first", "interpolator"


def cic(drawing, stages, factor, gain=1.0):
    """A CIC filter times `gain`, and the factor by which it raises the rate."""
    binomial, integrators = np.poly([1] * stages), [IIR([1], [1, -1])] * stages
    spread = np.zeros(stages * factor + 1)
    spread[::factor] = binomial
    comb, down = FIR(np.r_[1, np.zeros(factor - 1), -1]), Decimator(factor)
    if drawing == "wires":
        graph = Graph()
        v = graph.input("x") * gain
        for _ in range(stages):
            back = graph.feedback()
            v = v + (back >> Delay(1))
            back.close(v)
        v = v >> down
        for _ in range(stages):
            v = v - (v >> Delay(1))
        graph.output("y", v)
        return graph, 1
    blocks = {
        "sections": [*integrators, down, *[FIR([1, -1])] * stages, Gain(gain)],
        "expanded": [IIR([1], binomial), down, FIR(gain * binomial)],
        "one block": [IIR(gain * spread, binomial)],
        "averages": [Gain(gain), *[comb, integrators[0]] * stages],
        "combs first": [*[comb] * stages, Gain(gain), *integrators, down],
        "interpolator": [Gain(gain), *[FIR([1, -1])] * stages, Interpolator(factor), *integrators],
    }[drawing]
    return Graph.of(chain(blocks)), factor if drawing == "interpolator" else 1


def lifting(steps, rounding=None, undone=None):
    """A two-channel round trip: each of `steps` is the taps of a lifting step, undone by `undone`."""
    graph = Graph()
    x = graph.input("x")
    pair = [x >> Decimator(2), x >> Delay(1) >> Decimator(2)]
    forward, backward = list(enumerate(steps)), list(enumerate(undone or steps))[::-1]
    for sign, (k, taps) in [*((1, step) for step in forward), *((-1, step) for step in backward)]:
        change = pair[k % 2] >> FIR(taps)
        if rounding:
            change = change >> Quantizer(32, 2.0**31, rounding=rounding)
        pair[1 - k % 2] = pair[1 - k % 2] + change if sign > 0 else pair[1 - k % 2] - change
    graph.output("y", (pair[0] >> Interpolator(2) >> Delay(1)) + (pair[1] >> Interpolator(2)))
    return graph
