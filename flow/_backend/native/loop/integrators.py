"""Loops that only add words and let them wrap, such as a CIC's integrators, in plain integer arithmetic.

The words are wrapped only where they leave the loop, since the low bits of a sum depend on no higher
ones. That takes whole numbers, so it stops at a stretch with any other, and the usual code goes on.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping

import numpy as np

from blocks.model import Op, WeightedSum
from flow._backend.native.emit.code import BOOL, DOUBLE, INT, Pointer, Value, Variable
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.math.rounding import wrapped
from flow._ir.fused import Loop, Quantize
from flow._ir.net import Node, Wire

_STRETCH = 256  # samples that are checked and converted before the loop goes round for them
_MOST_ELEMENTS = 8  # real numbers in a sample, each of which has its sums in registers of their own
_LARGEST_WEIGHT = 2**62
_LARGEST = 2.0**47  # steps from one input, so that the usual code too is exact
_ROUNDER = 1.5 * 2.0**52  # added to a whole number, it leaves that in the low bits


def only_integrates(loop: Loop) -> bool:
    """Whether a loop consists of wrapping sums of words, and of copies that take those out of it."""
    made = set(loop.outputs)
    in_registers = all(wire in loop.carried for wire in loop.inputs if wire in made)
    return (
        len(loop.rates) == 1
        and in_registers
        and all(_is_narrow(m) and (_is_wrapping_sum(m, loop) or _is_way_out(m, loop)) for m in loop.members)
    )


def _is_narrow(node: Node[Op]) -> bool:
    y = node.writes[0]
    return y.elements <= _MOST_ELEMENTS and all(x == y for x in node.reads)


def _is_way_out(node: Node[Op], loop: Loop) -> bool:
    op = node.item
    is_copy = isinstance(op, WeightedSum) and op.copies and not op.history(0)
    return is_copy and node.inputs[0] in loop.carried and node.outputs[0].format.exact


def _is_wrapping_sum(node: Node[Op], loop: Loop) -> bool:
    op, y = node.item, node.outputs[0]
    if not isinstance(op, Quantize) or op.word.overflow != "wrap" or y not in loop.carried:
        return False
    is_real = all(isinstance(part.weight, float) for part in op.total.parts)
    if not (is_real and op.word.bits.size == 1 and (op.scale == 1).all() and y.format.exact):
        return False
    return all(
        weight.is_integer() and abs(weight) < _LARGEST_WEIGHT
        for read, _, weight in op.total.parts
        if node.inputs[read] in loop.carried or node.inputs[read].format.exact
    )


def integrate(loop: Loop, start: Mapping[Wire, Pointer], count: Value) -> Value:
    """Emit a loop that `only_integrates`, for as many of `count` samples as it can do. Return how many."""
    code, vector, elements = count.code, vector_lanes(np.float64), loop.outputs[0].shape.elements
    sums = {m.outputs[0]: (m.item, m.inputs) for m in loop.members if isinstance(m.item, Quantize)}
    bits = {wire: int(op.word.bits.item()) for wire, (op, _) in sums.items()}
    copies = [(m.inputs[0], m.outputs[0]) for m in loop.members if m.outputs[0] not in sums]
    # A sum is fed if it reads a wire from outside. Lines hold a stretch of what comes in or goes out.
    fed = [wire for wire, (_, inputs) in sums.items() if not sums.keys() >= set(inputs)]
    lines = {wire: code.stack(INT, _STRETCH * elements) for wire in (*fed, *(x for x, _ in copies))}
    slots = {
        (wire, lag, k): start[wire] + ((loop.depth[wire] - lag) * elements + k)
        for wire in sums
        for lag in range(1, loop.depth.get(wire, 0) + 1)
        for k in range(elements)
    }
    past = {key: Variable(at.load().to(INT)) for key, at in slots.items()}
    checks = [
        wrapped(past[key].value, bits[key[0]]).to(at.kind).equals(at.load()) for key, at in slots.items()
    ]
    done, going = Variable(code.constant(0)), Variable(functools.reduce(operator.and_, checks))

    def gather(length: Value) -> Value:
        """Add up what each sum takes from outside, and say whether that was all whole numbers."""
        bad = Variable(code.constant(0, BOOL, vector))
        with code.loop(0, length * elements, vector) as at:
            for wire in fed:
                (op, inputs), total = sums[wire], code.constant(0, INT, vector)
                for (read, lag, weight), exact in zip(op.total.parts, op.exact, strict=True):
                    if inputs[read] not in sums:
                        x = (start[inputs[read]] + ((done.value - lag) * elements + at)).load(vector)
                        if x.kind == INT:
                            total += x * int(weight)
                            continue
                        x = x.to(DOUBLE) if exact else x.to(DOUBLE) * weight
                        shifted = x + _ROUNDER
                        bad.value |= (shifted - _ROUNDER).differs(x) | (abs(x) > _LARGEST)
                        whole = shifted.cast("bitcast", INT) - int(np.float64(_ROUNDER).view(np.int64))
                        total += whole * int(weight) if exact else whole
                (lines[wire] + at).store(total)
        return ~bad.value.any()

    def turn(index: Value, k: int) -> None:
        """Go round once, for real number k of each sample."""
        known = {(wire, lag): register.value for (wire, lag, j), register in past.items() if j == k}
        for wire, (op, inputs) in sums.items():
            total = lines[wire][index * elements + k] if wire in fed else code.constant(0)
            for read, lag, weight in op.total.parts:
                if (x := inputs[read]) in sums:
                    # There is no need to wrap x if the bits above its word fall out of this one.
                    hidden = (int(weight) << bits[x]) % (1 << bits[wire]) == 0
                    total += (known[x, lag] if hidden else wrapped(known[x, lag], bits[x])) * int(weight)
            known[wire, 0] = total
        for wire, _ in copies:
            lines[wire][index * elements + k] = known[wire, 0]
        for (wire, lag, j), register in past.items():
            if j == k:
                register.value = known[wire, lag - 1]

    with code.repeat(lambda: going.value & (done.value + vector <= count)):
        length = ((count - done.value) // vector * vector).minimum(_STRETCH)
        going.value = gather(length)
        with code.when(going.value):
            with code.loop(0, length, vector) as first:
                for offset in range(vector):
                    for k in range(elements):
                        turn(first + offset, k)
            with code.loop(0, length * elements, vector) as at:
                for x, y in copies:
                    word = _leaving((lines[x] + at).load(vector), bits[x], start[y].kind)
                    (start[y] + (done.value * elements + at)).store(word)
            done.value += length
    with code.when(done.value > 0):
        for key, slot in slots.items():
            slot.store(wrapped(past[key].value, bits[key[0]]).to(slot.kind))
    return done.value


def _leaving(total: Value, bits: int, kind: str) -> Value:
    """Wrap a total to its word and convert it to `kind`.

    Only AVX-512 converts vectors of int64, so a word that fits is put into the fraction of 2⁵² instead.
    """
    half = 1 << bits - 1
    if bits > 52:
        return wrapped(total, bits).to(kind)
    raised = (total & 2 * half - 1) ^ (half | int(np.float64(2.0**52).view(np.int64)))
    return (raised.cast("bitcast", DOUBLE) - (2.0**52 + half)).to(kind)
