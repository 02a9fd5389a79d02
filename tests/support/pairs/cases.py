"""Every block, with what is known of it by hand. A new block needs one entry in `CASES`."""

import math
from dataclasses import replace

import numpy as np
from scipy import signal

import blocks as b
from flow._identify.periodic_filter import PeriodicFilter
from support.pairs import own_blocks as own
from support.pairs.case import Case, delays, indices


def kept(block, rounding):
    return block


def rounded_filter(block, rounding):
    return b.IIR(rounding(block.b), rounding(block.a))


def opened_resonator(block, rounding):
    pole, gain = rounding(np.exp(2j * np.pi * block.frequency)), rounding(block.gain)
    return b.IIR([gain * block.feedthrough(), gain * pole], [1, -pole])


def bilinear_poles(frequency, q):
    return list(np.roots(signal.bilinear([1], [1, 1 / q, 1], 0.5 / np.tan(np.pi * frequency))[1]))


def rounded_state_variable(block, rounding):
    """Its state-space form, with each of the nine weights rounded."""
    a, g = 10 ** (block.gain / 40), np.tan(np.pi * block.frequency)
    k = 1 / (block.q * a)
    band = np.array([1, -g, g]) / (1 + g * (g + k))  # from the two states and the input
    low = np.array([0, 1, 0]) + g * band
    rows = np.array([2 * band, 2 * low, k * (a * a - 1) * band]) + np.diag([-1, -1, 1])
    m = rounding(rows)
    (numerator,), denominator = signal.ss2tf(m[:2, :2], m[:2, 2:], m[2:, :2], m[2:, 2:])
    return b.IIR(numerator, denominator)


SYMMETRIC = [0.1, -0.3, 0.7, -0.3, 0.1]
OTHER_TAPS = [0.2, 0.4, -0.1, 0.3, 0.6]
SMOOTH = np.r_[0, 0, np.hanning(15)[1:-1] / 2, 0, 0]  # four taps to a sample, with the center at 2 samples
MATRIX = np.array([[0.3, -0.2, 0.6], [0.7, 0.4, -0.9]])
SECTIONS = np.array([[0.3, 0.2, 0.1, 1, -0.1, -0.12], [0.7, -0.2, 0.4, 1, 0, 0.16]])
TURN = np.exp(2j * np.pi * 0.2)
SKEW = b.Gain(0.6 + 0.3j)

# Properties that several cases share.
CARRIER = {"retuned": {"frequency": 0.1, "phase": -1.0}, "rounded": kept, "integer": False}
RESONATOR = {"poles": [TURN], "retuned": {"frequency": 0.1, "gain": 0.2}, "rounded": opened_resonator}
TRANSFORM = {"width": 4, "latency": 0, "integer": False}
SMOOTHER = {
    "poles": [0.36],
    "retuned": {"root": 0.9},
    "rounded": lambda block, rounding: rounded_filter(block.twin(), rounding),
}
ORDER = {"linear": False, "latency": 0, "takes_complex": False, "rounded": kept}
RARE = {"retuned": {"gain": 1.3}, "integer": False}
OPAQUE = {"linear": False, "ramps": False, "rounded": kept, "integer": False}

CASES = {
    "Gain": Case(b.Gain(0.3), (1, 0, 0), latency=0, retuned={"gain": -0.7}),
    "Gain, complex lanes": Case(
        b.Gain([0.3j, 0.7 + 0.2j]), (3, 0, 0), latency=0, retuned={"gain": [0.1, 0.6j]}
    ),
    "Summer": Case(b.Summer("+-"), (0, 1, 0), latency=0),
    "Multiplier": Case(b.Multiplier(), (1, 0, 0), linear=False, latency=0),
    "LaneSum": Case(b.LaneSum(), (0, 2, 0), width=3, latency=0),
    "LaneStatistic, mean": Case(b.LaneStatistic("mean"), (4, 3, 0), width=4, latency=0, rounded=kept),
    "LaneStatistic, max": Case(b.LaneStatistic("max"), (0, 0, 0), width=3, **ORDER),
    "LaneStatistic, median": Case(b.LaneStatistic("median"), (2, 1, 0), width=4, **ORDER),
    "Matrix": Case(b.Matrix(MATRIX), (6, 4, 0), width=3, latency=0, retuned={"matrix": MATRIX[::-1]}),
    "WindowingCombiner": Case(
        b.WindowingCombiner([0.3, 0.6], step=2),
        (4, 2, 0),
        width=4,
        latency=0,
        retuned={"weights": [0.7, 0.1]},
    ),
    "Real": Case(b.Real(), (0, 0, 0), before=SKEW, latency=0),
    "Imaginary": Case(b.Imaginary(), (0, 0, 0), before=SKEW, latency=0),
    "Conjugate": Case(b.Conjugate(), (0, 0, 0), before=SKEW, latency=0),
    "Magnitude": Case(b.Magnitude(), (0, 0, 0), linear=False, latency=0),
    "Delay": Case(b.Delay(3), (0, 0, 3), latency=3),
    "Delay, lanes": Case(b.Delay([0, 2, 1]), (0, 0, 3), width=3),
    "Delay, initial": Case(
        b.Delay(2, 0.25), (0, 0, 4), linear=False, latency=2, retuned={"initial": 0.5}, rounded=kept
    ),
    "Decimator": Case(b.Decimator(3), (0, 0, 0), latency=0, period=3),
    "Interpolator": Case(b.Interpolator(2), (0, 0, 0), latency=0),
    "VariableDelay": Case(
        b.VariableDelay(6), (4, 3, 8), side=delays, roughly_aligns=True, linear=False, integer=False
    ),
    "FIR": Case(b.FIR(SYMMETRIC), (5, 4, 4), latency=2, retuned={"taps": OTHER_TAPS}),
    "FIR, lanes": Case(b.FIR(MATRIX), (6, 4, 2), retuned={"taps": MATRIX[::-1]}),
    "IIR": Case(
        b.IIR([0.3, 0.2], [1, -0.4]), (3, 2, 1), poles=[0.4], retuned={"b": [0.6, -0.1], "a": [1, 0.3]}
    ),
    "IIR, integrator": Case(b.IIR([0.3], [1, -1]), (1, 1, 1), poles=[1], retuned={"b": [0.6]}),
    "SOS": Case(b.SOS(SECTIONS), (9, 7, 4), poles=[0.4, -0.3, 0.4j, -0.4j], retuned={"sos": SECTIONS[::-1]}),
    "PolyphaseBranch": Case(
        b.PolyphaseBranch(SYMMETRIC, 2, 0), (3, 2, 2), latency=1, retuned={"taps": OTHER_TAPS}
    ),
    "PolynomialMatrix": Case(
        b.PolynomialMatrix([MATRIX, 0.7 * MATRIX[::-1]]),
        (12, 10, 2),
        width=3,
        retuned={"matrices": [-MATRIX, MATRIX]},
    ),
    "Resonator": Case(b.Resonator(0.2, 0.1), (6, 4, 2), **RESONATOR),
    "LosslessResonator": Case(b.LosslessResonator(0.2, 0.1), (7, 5, 2), **RESONATOR),
    "StateVariable": Case(
        b.StateVariable("peak", 0.2, 0.4, 6),
        (9, 6, 2),
        poles=bilinear_poles(0.2, 0.4 * 10 ** (6 / 40)),
        retuned={"frequency": 0.1, "q": 0.8, "gain": -4.0},
        geometric=("frequency", "q"),
        rounded=rounded_state_variable,
    ),
    "Resampler": Case(
        b.Resampler(SYMMETRIC, 2, 3), (5 / 3, 1, 2), latency=1, period=3, retuned={"taps": OTHER_TAPS}
    ),
    "Resampler, any ratio": Case(
        b.Resampler(SMOOTH, 100_000_007, 130_000_001, phases=4),
        (20 / 1.3, 19 / 1.3, 4),  # five cubics, and then five products, for each sample that it gives
        latency=2,
        period=None,
        transposes=False,
        retuned={"taps": SMOOTH * np.linspace(0, 1, len(SMOOTH))},
        ramps=False,
        rounded=kept,
        integer=False,
    ),
    "PeriodicFilter": Case(
        PeriodicFilter(MATRIX[:, None, None], 2),
        (3, 2, 2),
        period=2,
        varies=True,
        transposes=False,
        retuned={"taps": -MATRIX[:, None, None]},
    ),
    "Framer": Case(b.Framer(3, 2), (0, 0, 2), period=2),
    "CommutatorIn": Case(b.CommutatorIn(3), (0, 0, 2), period=3),
    "OverlapAdd": Case(b.OverlapAdd(3, 2), (0, 1, 2), roughly_aligns=True, width=3),
    "CommutatorOut": Case(b.CommutatorOut(3), (0, 0, 2), roughly_aligns=True, width=3),
    "Window": Case(b.Window(MATRIX[0]), (3, 0, 0), width=3, latency=0, retuned={"window": MATRIX[1]}),
    "Select": Case(b.Select([2, 0]), (0, 0, 0), width=3, latency=0),
    "Split": Case(b.Split([2, 1]), (0, 0, 0), width=3, latency=0),
    "Join": Case(b.Join(2), (0, 0, 0), width=2, latency=0),
    "Pad": Case(b.Pad(5, 1), (0, 0, 0), width=3, latency=0),
    "Fold": Case(b.Fold(2, 1), (0, 1, 0), width=3, latency=0),
    "FFT": Case(b.FFT(4), (16, 24, 0), **TRANSFORM),
    "IFFT": Case(b.IFFT(4), (16, 24, 0), **TRANSFORM),
    "RealFFT": Case(b.RealFFT(4), (8, 12, 0), takes_complex=False, **TRANSFORM),
    "RealIFFT": Case(b.RealIFFT(4), (8, 12, 0), before=SKEW, **TRANSFORM | {"width": 3}),
    "DCT4": Case(b.DCT4(4), (8, 12, 0), **TRANSFORM),
    "Mixer": Case(b.Mixer(0.25, 0.5), (2, 0, 0), latency=0, period=4, shift=0.25, **CARRIER),
    "Mixer, any frequency": Case(
        b.Mixer(math.e / 20), (2, 0, 0), latency=0, period=None, shift=math.e / 20, **CARRIER
    ),
    "Oscillator": Case(b.Oscillator(0.2, 0.5), (0, 0, 0), linear=False, latency=0, period=5, **CARRIER),
    "Quantizer": Case(
        b.Quantizer(5), (0, 0, 0), linear=False, latency=0, retuned={"bits": 3}, ramps=False, rounded=kept
    ),
    "Lookup": Case(
        b.Lookup([[0, 0], [0.25, -0.5], [0.75, 0.125]]),
        (0, 0, 0),
        side=indices,
        linear=False,
        latency=0,
        retuned={"table": MATRIX.T},
        ramps=False,
        rounded=kept,
    ),
    "Formula": Case(
        b.Formula("g * tanh(x)", g=0.7),
        (1, 0, 0),
        linear=False,
        latency=0,
        retuned={"g": -0.2},
        rounded=kept,
        integer=False,
    ),
    "Formula, two inputs": Case(
        b.Formula("maximum(x0, x1) + c", c=0.375),
        (0, 1, 0),
        linear=False,
        latency=0,
        retuned={"c": 0.1},
        rounded=kept,
    ),
    "Custom": Case(b.Custom(own.squash, params=[0.7]), None, latency=0, retuned={"params": [0.2]}, **OPAQUE),
    "Custom, recursive": Case(
        b.Custom(own.follow, state=[0.25], params=[0.4]),
        None,
        endless=True,
        retuned={"params": [0.2]},
        **OPAQUE,
    ),
    "Custom, delaying": Case(
        b.Custom(own.hold, state=1, params=[0.7], feedthrough=False, memory=1),
        None,
        latency=1,
        retuned={"params": [0.2]},
        **OPAQUE,
    ),
    "Custom, frames": Case(
        b.Custom(own.mirror, width=3, params=[0.7]),
        None,
        width=3,
        latency=0,
        retuned={"params": [0.2]},
        **OPAQUE,
    ),
    "Chain": Case(
        b.Decimator(2) >> b.IIR([0.3], [1, -0.16]),
        (1, 0.5, 1),
        poles=[0.4, -0.4],
        period=2,
        retuned={"b": [0.6]},
        rounded=lambda chain, rounding: chain.blocks[0] >> rounded_filter(chain.blocks[1], rounding),
    ),
    "own allpass": Case(own.Allpass(0.16, 2), (2, 2, 2), poles=[0.4j, -0.4j], retuned={"a": -0.3}),
    "own smoother": Case(own.Smoother(0.6), (2, 1, 1), **SMOOTHER),
    "own smoother, plain Python": Case(own.PlainSmoother(0.6), (2, 1, 1), traceable=False, **SMOOTHER),
    "own rate changer": Case(
        own.RateChanger(SYMMETRIC, 2, 3), (5 / 3, 1, 2), latency=1, period=3, retuned={"taps": OTHER_TAPS}
    ),
    "own lattice": Case(own.Lattice(0.3), (2, 2, 1), latency=0, retuned={"k": -0.4}),
    "own Rounding": Case(own.Crusher(0.7), (1, 0, 0), linear=False, latency=0, retuned={"gain": 1.3}),
    "own Carrier": Case(
        own.Shifter(0.7), (5, 2, 0), latency=0, period=4, shift=0.25, transposes=False, **RARE
    ),
    "own Table": Case(
        own.Offset(0.7), (1, 1, 0), side=indices, linear=False, latency=0, retuned={"gain": 1.3}
    ),
    "own MovingTap": Case(
        own.Flanger(0.7), (3, 2, 7), side=delays, roughly_aligns=True, linear=False, **RARE
    ),
    "own Interpolation": Case(
        own.Stretcher(0.7), (3.75, 2.25, 1), latency=1, period=4, transposes=False, **RARE
    ),
    "own Function": Case(own.Meter(0.7), None, linear=False, endless=True, **RARE),
}


def on_lanes(name, cost):
    case = CASES[name]
    return replace(case, width=3, cost=cost, poles=[*case.poles] * 3, further=True)


# The blocks that are not plain sums have code of their own for vectors, in most consumers.
CASES |= {
    f"{name}, on three lanes": on_lanes(name, cost)
    for name, cost in {
        "VariableDelay": (12, 9, 24),
        "Resampler": (5, 3, 6),
        "Resampler, any ratio": (30 / 1.3, 27 / 1.3, 12),
        "Mixer": (6, 0, 0),
        "Quantizer": (0, 0, 0),
        "Formula, two inputs": (0, 3, 0),
        "Custom, recursive": None,
        "Custom, delaying": None,
        "own allpass": (6, 6, 6),
        "own Rounding": (3, 0, 0),
        "own Carrier": (15, 6, 0),
        "own Table": (3, 3, 0),
        "own Function": None,
    }.items()
}
