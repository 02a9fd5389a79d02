"""Weighted sums and sparse matrices, as loops over tables of coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocks.model import Array, Linear, Terms, WeightedSum
from flow._backend.c import text
from flow._backend.c.arithmetic import Accumulator, Product, integer_kind, largest_sum
from flow._backend.c.module import Kernel, Module
from flow._backend.c.products import Products, Start
from flow._backend.c.text import REALS, Lines
from flow._ir.net import Node, matrix

_SHORT = 8  # terms that are written out as an expression


def plain_accumulator(module: Module, node: Node[Any], terms: Callable[[], Terms]) -> Accumulator:
    stored = module.kind(node.outputs[0])
    if stored in REALS:
        return Accumulator(module.working_kind(node), stored)
    found = terms()
    return Accumulator(integer_kind(*largest_sum(module, node, found.row, found.read, found.weight)), stored)


def sum_kernel(module: Module, node: Node[WeightedSum]) -> Kernel:
    return weighted_sum(module, node, node.item, plain_accumulator(module, node, lambda: matrix(node)))


def linear_kernel(module: Module, node: Node[Linear]) -> Kernel:
    terms = node.item.matrix
    return sparse(module, node, terms, plain_accumulator(module, node, lambda: terms))


def weighted_sum(module: Module, node: Node[Any], op: WeightedSum, sums: Accumulator) -> Kernel:
    """A short sum is one expression for each lane, and a long one is a matrix."""
    (y,), lanes = node.outputs, node.writes[0].lanes
    parts = [part for part in op.parts if np.any(part.weight)]
    if len(parts) > _SHORT or any(x.lanes > lanes for x in node.reads):
        return sparse(module, node, op.terms(node.reads, node.writes), sums)

    products: list[list[Product]] = [[] for _ in range(1 + y.shape.complex)]
    # What a loop has just written comes last, so that the rest of the sum does not wait for it.
    for read, lag, weight in sorted(parts, key=lambda p: (node.inputs[p.read] is y) / (1 + p.lag)):
        x = node.inputs[read]
        lane = (1 + x.shape.complex) * (x.shape.lanes > 1), "k"
        for turn, values in enumerate((np.real(np.ravel(weight)), np.imag(np.ravel(weight)))):
            role = "gains" + ("_re", "_im")[turn] * np.iscomplexobj(weight)
            for given in range(1 + x.shape.complex):
                if (turn + given) % 2 < len(products) and values.any():
                    each = values if np.ptp(values) else values[0]
                    factor = sums.weight(module, node, role, each, ["k"] * each.ndim)
                    if turn and given:
                        factor = f"-{factor}" if isinstance(factor, str) else -factor
                    number = module.at(x, lane, given, lag=lag)
                    products[(turn + given) % 2].append((factor, number, module.kind(x)))
    body: Lines = []
    for part, chosen in enumerate(products):
        place = (len(products) * (lanes > 1), "k"), part
        body += sums.assign(module.at(y, *place), text.affine(*place), chosen)
    about = "a delay" if op.copies else "a weighted sum"
    return Kernel(about, y.rate, text.counted("k", lanes, body) if lanes > 1 else body)


def sparse(module: Module, node: Node[Any], terms: Terms, sums: Accumulator, singly: bool = False) -> Kernel:
    """A whole period at a time if all that it needs is there when it begins, and else sample by sample."""
    index = terms.column // np.array(terms.in_elements, np.int64)[terms.read]
    early = terms.up == 1 or (
        not singly and module.ready.issuperset(node.inputs) and index.max(initial=0) <= 0
    )
    kernel = (_by_periods if early else _by_phases)(module, node, terms.merged(), sums)
    up, down = terms.up, terms.down[0] if terms.down else 1
    what = "a selection of samples" if terms.routes else f"{np.count_nonzero(terms.weight):,} products"
    kernel.about = what + f" for every {down} in and {up} out" * ((up, down) != (1, 1))
    return kernel


def _by_periods(module: Module, node: Node[Any], terms: Terms, sums: Accumulator) -> Kernel:
    (y,), clock = node.outputs, module.clock
    rate, before = y.rate / terms.up, Lines()
    firsts: dict[int, str] = {}

    def start(wire: Any, samples: int) -> Start:
        lead = clock.lead(rate, samples)
        if lead != "0" and samples not in firsts:
            firsts[samples] = module.named(node, "first")
            before.append(f"const int {firsts[samples]} = {lead};")
        offsets = (wire.shape.elements, firsts.get(samples, "0")), module.now(wire, samples)
        return Start(module.name(wire), module.kind(wire), offsets)

    for read, wire in enumerate(node.inputs):
        module.remember(wire, -(int(terms.column[terms.read == read].min(initial=0)) // wire.shape.elements))
    if clock.lead(rate, terms.up) != "0":
        module.ahead[y] = terms.up - 1
    products = Products(module, node, sums, list(map(start, node.inputs, terms.down)), start(y, terms.up))
    body = products.looped(terms.rows, terms.row, terms.read, terms.column, terms.weight[None])
    body = body or products.listed(terms.rows, terms)
    return Kernel("", rate, body, _used(before, body))


def _used(declarations: Lines, body: Lines) -> Lines:
    words = text.words_in(body)
    return [line for line in declarations if line.partition(" =")[0].split()[-1] in words]


def _by_phases(module: Module, node: Node[Any], terms: Terms, sums: Accumulator) -> Kernel:
    """A polyphase filter: each phase has its own row of taps, and its own newest sample."""
    (y,), clock, up = node.outputs, module.clock, terms.up
    rate, size = y.rate / up, y.shape.elements
    phase = module.named(node, "phase")
    bases = {down: module.named(node, "base") for down in dict.fromkeys(terms.down)}
    target = Start(module.name(y), module.kind(y), (module.now(y, 1),))

    def starts(shifts: Sequence[str]) -> list[Start]:
        return [
            Start(
                module.name(x),
                module.kind(x),
                ((x.shape.elements, text.affine((1, bases[down]), (1, shift))),),
            )
            for x, down, shift in zip(node.inputs, terms.down, shifts, strict=True)
        ]

    body: Lines | None = None
    if aligned := _aligned(terms):
        newest, (row, read, column), weights = aligned
        about = "The newest sample that each phase reads, counted from the start of the period."
        shifts = [
            f"{module.table(node, 'newest', k, text.narrowest(k), about)}[{phase}]" if k.any() else "0"
            for k in newest
        ]
        body = Products(module, node, sums, starts(shifts), target, phase).looped(
            size, row, read, column, weights
        )
        for k, x in enumerate(node.inputs if body else ()):
            oldest = newest[k] + column[read == k].min(initial=0) // x.shape.elements
            module.remember(x, int((-(-np.arange(up) * terms.down[k] // up) - oldest).max()))
    if not body:
        body = Products(module, node, sums, starts("0" * len(node.inputs)), target, phase).listed(size, terms)
    for k, x in enumerate(node.inputs):
        module.remember(x, terms.memory[k].history)
    used = text.words_in(body)
    bases = {down: name for down, name in bases.items() if name in used}
    lead = clock.lead(rate, up)
    before = [f"int {phase} = {'0' if lead == '0' else f'({up} - {lead}) % {up}'};"]
    for down, name in bases.items():
        begun = f"{phase} ? {down} : 0" if lead != "0" else "0"
        before.append(f"int {name} = {text.affine((1, clock.lead(rate, down)), (-1, begun))};")
    turning = [f"{phase} = 0;", *(f"{name} += {down};" for down, name in bases.items())]
    return Kernel("", y.rate, body + text.braced(f"if (++{phase} == {up})", turning), before)


def _aligned(terms: Terms) -> tuple[Array, Array, Array] | None:
    """One pattern for all phases, with columns counted from each one's newest sample; if few zeros pad it.

    It gives those samples by read and phase, the pattern's rows, reads and columns, and the weights by phase.
    """
    sizes, up = np.array(terms.in_elements, np.int64), terms.up
    phase, row = np.divmod(terms.row, terms.out_elements[0])
    oldest = [
        -(-np.arange(up) * down // up) - past.history
        for down, past in zip(terms.down, terms.memory, strict=True)
    ]
    newest = np.array(oldest, np.int64).reshape(len(sizes), up)
    np.maximum.at(newest, (terms.read, phase), terms.column // sizes[terms.read])
    column = terms.column - newest[terms.read, phase] * sizes[terms.read]
    pattern, place = np.unique(np.c_[row, terms.read, column], axis=0, return_inverse=True)
    if not len(pattern) or up * len(pattern) > math.ceil(1.5 * len(row)) + 2 * up:
        return None
    weights = np.zeros((up, len(pattern)))
    weights[phase, place.ravel()] = terms.weight
    return newest, pattern.T, weights
