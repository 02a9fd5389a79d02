"""Give every wire its exact rate."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction

from blocks import Block
from flow._check.flatten import Flat
from flow._errors import RateError
from flow._ir.net import Node, Wire
from flow._limits import MAX_SPACING


def solve_rates(net: Flat) -> None:
    """Spread rates forwards from the inputs; an input with no declared rate takes the one it needs."""
    known: set[Wire] = set()
    settled: set[Node[Block]] = set()
    ports = list(net.diagram.inputs.values())
    declared = {net.inputs[port.name]: port.rate for port in ports if port.rate is not None}
    _spread(declared, known, settled)
    for wire in net.wires():
        if wire not in known:
            _spread({wire: Fraction(1)}, known, settled)
    for node in net.nodes:
        _agree(node)
    common_clock({wire.rate for wire in known})


def _spread(seeds: dict[Wire, Fraction], known: set[Wire], settled: set[Node[Block]]) -> None:
    """Give the `seeds` their rates, and every wire that is connected to them the rate that follows."""
    # Going backwards waits until nothing is left to do forwards, so that a clash shows up where
    # two inputs of a block meet and not somewhere along a branch.
    forwards, backwards = list(seeds.items()), list[tuple[Wire, Fraction]]()
    while forwards or backwards:
        wire, rate = (forwards or backwards).pop()
        if wire in known:
            continue
        known.add(wire)
        wire.rate = rate
        if max(rate.numerator, rate.denominator) > MAX_SPACING**2:
            common_clock([rate, Fraction(1)])  # which refuses, before the fractions grow without end
        reached = [(node, rate) for node in wire.readers]
        if wire.source is not None and wire.source not in settled:
            reached.append((wire.source, rate / wire.source.item.rate))
        for node, in_rate in reached:
            if node not in settled:
                settled.add(node)
                out_rate = in_rate if node.item.rate == 1 else in_rate * node.item.rate
                forwards += [(output, out_rate) for output in node.outputs]
                backwards += [(other, in_rate) for other in node.inputs if other not in known]


def _agree(node: Node[Block]) -> None:
    """Raise RateError unless the wires of a block run at the rates that it needs."""
    # Most wires share one Fraction object, and `is` is far quicker than comparing two.
    first, ratio = node.inputs[0], node.item.rate
    for port, wire in enumerate(node.inputs):
        if wire.rate is not first.rate and wire.rate != first.rate:
            raise RateError(
                f"rates clash at '{node.name}': input 0 (from '{first.name}') runs at rate {first.rate}, but "
                f"input {port} (from '{wire.name}') runs at rate {wire.rate}; "
                f"{_cure(first.rate / wire.rate)} before input {port}, or remove a rate changer",
                [node.name],
            )
    given = first.rate if ratio == 1 else first.rate * ratio
    for wire in node.outputs:
        if wire.rate is not given and wire.rate != given:
            raise RateError(
                f"rates clash at '{node.name}': its output runs at rate {given}, but what it feeds needs "
                f"rate {wire.rate}; {_cure(wire.rate / given)} after it",
                [node.name],
            )


def _cure(ratio: Fraction) -> str:
    factors = {"Interpolator": ratio.numerator, "Decimator": ratio.denominator}
    changers = [f"{kind}({factor})" for kind, factor in factors.items() if factor > 1]
    return "put " + " >> ".join(changers)


def common_clock(rates: Iterable[Fraction]) -> tuple[dict[Fraction, int], int]:
    """Ticks between samples at each rate on the coarsest common clock, and ticks per period."""
    rates = set(rates) or {Fraction(1)}
    clock = Fraction(math.lcm(*(r.numerator for r in rates)), math.gcd(*(r.denominator for r in rates)))
    spacing = {rate: int(clock / rate) for rate in rates}
    if (longest := max(spacing.values())) > MAX_SPACING:
        raise RateError(
            f"the rates need a clock of 2^{longest.bit_length() - 1} ticks a sample or more, "
            f"above the limit of "
            f"2^{MAX_SPACING.bit_length() - 1}; use smaller rate factors, or ones with common divisors"
        )
    return spacing, math.lcm(*spacing.values())
