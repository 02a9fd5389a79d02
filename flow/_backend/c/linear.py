"""Weighted sums and sparse matrices, as loops over tables of coefficients."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Linear, Term, Terms, WeightedSum
from flow._backend.c import text
from flow._backend.c.arithmetic import Accumulator, Product, integer_kind, partial_sums
from flow._backend.c.blocked import blocked_kernel
from flow._backend.c.module import Kernel, Module, lane_offset, parts_of
from flow._backend.c.products import Products, Start
from flow._backend.c.text import REALS, Lines
from flow._integers import ceil_div
from flow._ir.net import Node, Wire, matrix

_SHORT = 8  # terms that are written out as an expression
_SHORTEST_RUN = 16  # of lanes with one weight that gets a loop of its own
_BYTES_PER_TERM = 150  # about what it takes to find the loops in a matrix, and to spell its weights
_MOST_PADDING = 1.5  # the size of a table with a row of taps for each phase, over the number of terms


def plain_accumulator(module: Module, node: Node[Any], terms: Callable[[], Terms]) -> Accumulator:
    """For a sum that is stored as it is. Its `terms` are asked for only if it is in integers."""
    stored = module.kind(node.outputs[0])
    if stored in REALS:
        return Accumulator(module.working_kind(node), stored)
    return Accumulator(integer_kind(partial_sums(module, node, terms())), stored)


def sum_kernel(module: Module, node: Node[WeightedSum]) -> Kernel:
    return weighted_sum(module, node, node.item, plain_accumulator(module, node, lambda: matrix(node)))


def linear_kernel(module: Module, node: Node[Linear]) -> Kernel:
    terms = node.item.matrix
    return sparse(module, node, terms, plain_accumulator(module, node, lambda: terms))


def weighted_sum(module: Module, node: Node[Any], op: WeightedSum, sums: Accumulator) -> Kernel:
    """A short sum is one expression for each lane, and a long one is a matrix."""
    (y,), lanes = node.outputs, node.writes[0].lanes
    parts = list(itertools.islice((part for part in op.parts if np.any(part.weight)), _SHORT + 1))
    if len(parts) > _SHORT or any(x.lanes > lanes for x in node.reads):
        return sparse(module, node, op.terms(node.reads, node.writes), sums)

    run = _run_length(parts, lanes) if module.in_integers else 1
    products: list[list[Product]] = [[] for _ in range(parts_of(y.shape))]  # for its real and imaginary parts
    # What a loop has just written comes last, so that the rest of the sum does not wait for it.
    for term in sorted(parts, key=lambda term: 1 / (1 + term.lag) if node.inputs[term.read] is y else 0):
        for part, product in _real_products(module, node, term, sums, run):
            products[part].append(product)
    body: Lines = []
    for part, chosen in enumerate(products):
        body += sums.assign(module.in_lane(y, part), text.affine(lane_offset(y.shape), part), chosen)
    if run == 1:
        body = text.for_each("k", lanes, body)
    else:
        head = f"for (int k = {run} * j; k < {run} * (j + 1); k++)"
        body = text.counted("j", lanes // run, text.braced(head, body))
    return Kernel("a delay" if op.copies else "a weighted sum", y.rate, body)


def _run_length(parts: Sequence[Term], lanes: int) -> int:
    """How many lanes at a time have the same weights, as twiddles do; or 1 if that would save little."""
    changes = [np.flatnonzero(np.diff(np.ravel(part.weight))) + 1 for part in parts]
    run = int(np.gcd.reduce(np.concatenate([[lanes], *changes])))
    return run if _SHORTEST_RUN <= run < lanes else 1


def _real_products(
    module: Module, node: Node[Any], term: Term, sums: Accumulator, run: int
) -> Iterator[tuple[int, Product]]:
    """Yield the real products of one term, each with the part of the output that it goes to.

    The weights change only after each `run` of lanes, and those runs are counted by j.
    """
    x, weights = node.inputs[term.read], np.ravel(term.weight)
    roles = ("gains_re", "gains_im") if np.iscomplexobj(weights) else ("gains",)
    for weight_part, (role, values) in enumerate(zip(roles, (weights.real, weights.imag), strict=False)):
        for sample_part in range(parts_of(x.shape)):
            part = (weight_part + sample_part) % 2
            if part >= parts_of(node.writes[0]) or not values.any():
                continue
            if np.ptp(values):
                weight = sums.weight(module, node, role, values[::run], ["k" if run == 1 else "j"])
            else:
                weight = sums.weight(module, node, role, values[0], [])
            if weight_part and sample_part:  # j times j
                weight = f"-{weight}" if isinstance(weight, str) else -weight
            yield part, Product(weight, module.in_lane(x, sample_part, lag=term.lag), module.kind(x))


def sparse(module: Module, node: Node[Any], terms: Terms, sums: Accumulator, singly: bool = False) -> Kernel:
    """Do a period at once if all that it needs is there when it begins; else, or `singly`, each sample."""
    # If memory will run out, let it do so now and not after a minute's work. The array is never touched.
    np.empty(_BYTES_PER_TERM * len(terms.row), np.uint8)
    needs_only_past = (terms.column < np.array(terms.in_elements, np.int64)[terms.read]).all()
    at_once = terms.up == 1 or (not singly and module.ready.issuperset(node.inputs) and needs_only_past)
    kernel = blocked_kernel(module, node, terms) if sums.in_place and not singly and not sums.each else None
    kernel = kernel or (_by_periods if at_once else _by_phases)(module, node, terms.merged(), sums)
    up, down = terms.up, terms.down[0] if terms.down else 1
    kernel.about = (
        "a selection of samples" if terms.routes else f"{np.count_nonzero(terms.weight):,} products"
    )
    if (up, down) != (1, 1):
        kernel.about += f" for every {down} in and {up} out"
    return kernel


def _by_periods(module: Module, node: Node[Any], terms: Terms, sums: Accumulator) -> Kernel:
    """Each turn writes all the outputs of one period, so the last may run on past the end of the tile."""
    (y,), clock = node.outputs, module.clock
    rate = y.rate / terms.up
    firsts: dict[int, str] = {}  # by a wire's samples in a period: where the first period of the tile begins

    def start(wire: Wire, samples: int) -> Start:
        if clock.lead(rate, samples) != "0" and samples not in firsts:
            firsts[samples] = module.named(node, "first")
        offsets = (wire.shape.elements, firsts.get(samples, "0")), module.now(wire, samples)
        return Start(module.name(wire), module.kind(wire), offsets)

    for read, x in enumerate(node.inputs):
        oldest_number = int(terms.column[terms.read == read].min(initial=0))
        module.remember(x, ceil_div(-oldest_number, x.shape.elements))
    if clock.lead(rate, terms.up) != "0":
        module.ahead[y] = terms.up - 1
    products = Products(module, node, sums, list(map(start, node.inputs, terms.down)), start(y, terms.up))
    body = products.looped(terms.rows, terms.row, terms.read, terms.column, terms.weight[None])
    body = body or products.listed(terms.rows, terms)
    used = text.words_in(body)
    counters = {name: clock.lead(rate, samples) for samples, name in firsts.items() if name in used}
    return Kernel("", rate, body, counters=counters)


def _by_phases(module: Module, node: Node[Any], terms: Terms, sums: Accumulator) -> Kernel:
    """A polyphase filter: each phase has its own row of taps, and its own newest sample."""
    (y,), clock, up = node.outputs, module.clock, terms.up
    phase = module.named(node, "phase")
    bases = {down: module.named(node, "base") for down in dict.fromkeys(terms.down)}  # where the period began
    target = Start(module.name(y), module.kind(y), (module.now(y, 1),))

    def products(shifts: Sequence[str]) -> Products:
        """For columns that are counted from so many samples into each input's period."""
        sources = [
            Start(
                module.name(x),
                module.kind(x),
                ((x.shape.elements, text.affine((1, bases[down]), (1, shift))),),
            )
            for x, down, shift in zip(node.inputs, terms.down, shifts, strict=True)
        ]
        return Products(module, node, sums, sources, target, phase)

    body: Lines | None = None
    if taps := _common_taps(terms):
        about = "The newest sample that each phase reads, counted from the start of the period."
        shifts = [
            f"{module.table(node, 'newest', k, text.narrowest(k), about)}[{phase}]" if k.any() else "0"
            for k in taps.newest
        ]
        body = products(shifts).looped(y.shape.elements, taps.row, taps.read, taps.column, taps.weights)
    if taps and body:  # the zeros that pad its rows read further back than the map itself
        for read, x in enumerate(node.inputs):
            oldest = taps.newest[read] + taps.column[taps.read == read].min(initial=0) // x.shape.elements
            module.remember(x, int((_samples_before(terms, read) - oldest).max()))
    else:
        body = products(["0"] * len(node.inputs)).listed(y.shape.elements, terms)
    for read, x in enumerate(node.inputs):
        module.remember(x, terms.memory[read].history)

    used = text.words_in(body)
    bases = {down: name for down, name in bases.items() if name in used}
    rate = y.rate / up
    lead = clock.lead(rate, up)
    counters = {phase: "0" if lead == "0" else f"({up} - {lead}) % {up}"}
    for down, name in bases.items():
        begun = f"{phase} ? {down} : 0" if lead != "0" else "0"
        counters[name] = text.affine((1, clock.lead(rate, down)), (-1, begun))
    next_period = [f"{phase} = 0;", *(f"{name} += {down};" for down, name in bases.items())]
    return Kernel("", y.rate, body + text.braced(f"if (++{phase} == {up})", next_period), counters=counters)


def _samples_before(terms: Terms, read: int) -> Array:
    """For each phase, how many samples of an input's period come before it."""
    return ceil_div(np.arange(terms.up) * terms.down[read], terms.up)


class _CommonTaps(NamedTuple):
    """One pattern of terms for all phases, with columns counted from the `newest` sample of each."""

    newest: Array  # by read and phase
    row: Array
    read: Array
    column: Array
    weights: Array  # by phase and term


def _common_taps(terms: Terms) -> _CommonTaps | None:
    """None if the phases differ so much that it would take many zeros to pad them to one pattern."""
    sizes, up, where = np.array(terms.in_elements, np.int64), terms.up, terms.places()
    oldest = [_samples_before(terms, read) - past.history for read, past in enumerate(terms.memory)]
    newest = np.array(oldest, np.int64).reshape(len(sizes), up)
    np.maximum.at(newest, (terms.read, where.phase), where.sample)
    column = terms.column - newest[terms.read, where.phase] * sizes[terms.read]
    pattern, place = np.unique(np.c_[where.out_element, terms.read, column], axis=0, return_inverse=True)
    if not len(pattern) or up * len(pattern) > math.ceil(_MOST_PADDING * len(column)) + 2 * up:
        return None
    weights = np.zeros((up, len(pattern)))
    weights[where.phase, place.ravel()] = terms.weight
    return _CommonTaps(newest, pattern[:, 0], pattern[:, 1], pattern[:, 2], weights)
