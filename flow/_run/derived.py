"""Follow a program's recipes, to give the past of the drawn wires that it does not hold.

This does what the operations' own `evaluate` does, but for all channels at once.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from blocks.model import Array, Carrier, Formula, Terms
from flow._integers import ceil_div
from flow._ir.net import Wire
from flow._schedule.derivation import Recipe
from flow._schedule.program import Program

_AT_ONCE = 1 << 20  # products


def derive(program: Program, ticks: int, held: Mapping[Wire, Array]) -> dict[Wire, Array]:
    """The past of each wire with a recipe as (channels, numbers), from that of `program.earlier`."""
    known, wanted = dict(held), dict(program.state.values())
    last_use = {wire: recipe for recipe in program.recipes for wire in recipe.inputs}
    for recipe in program.recipes:
        ends = [ceil_div(ticks, program.spacing[wire.rate]) for wire in (recipe.wire, *recipe.inputs)]
        with np.errstate(all="ignore"):
            if isinstance(recipe.op, Carrier):  # its period may be too long for a matrix
                known[recipe.wire] = _mixed(recipe.op, recipe, known[recipe.inputs[0]], ends[0])
            elif isinstance(recipe.op, Formula):
                known[recipe.wire] = _applied(recipe.op, recipe, [known[x] for x in recipe.inputs], ends[0])
            else:
                terms = recipe.op.terms([x.shape for x in recipe.inputs], [recipe.wire.shape])
                assert terms is not None
                known[recipe.wire] = _mapped(terms, recipe, [known[x] for x in recipe.inputs], ends)
        for wire in recipe.inputs:
            if last_use[wire] is recipe:  # free the part that is not wanted for its own sake
                known[wire] = _last(known[wire], wanted.get(wire, 0) * wire.shape.elements).copy()
    # A recipe that only serves others may give less than the wire's own past, which is then held as a copy.
    return {
        r.wire: _last(known[r.wire], wanted[r.wire] * r.wire.shape.elements)
        for r in program.recipes
        if r.wire in wanted and r.depth >= wanted[r.wire]
    }


def _last(past: Array, numbers: int) -> Array:
    return past[:, past.shape[1] - numbers :]


def _mapped(terms: Terms, recipe: Recipe, pasts: list[Array], ends: list[int]) -> Array:
    """Apply a linear map to the past of its inputs. `ends` counts its output's samples, then theirs."""
    terms = terms.select(np.flatnonzero(terms.weight))  # a zero blocks a NaN
    terms = terms.select(np.argsort(terms.row, kind="stable"))
    rows, starts = np.unique(terms.row, return_index=True)
    first, skipped = divmod(ends[0] - recipe.depth, terms.up)
    periods, x = ceil_div(skipped + recipe.depth, terms.up), np.concatenate(pasts, axis=1)
    # Where each input's period `first` starts in x. Only rows that are cut off below read out of bounds.
    behind = [
        (end - first * down) * n for end, down, n in zip(ends[1:], terms.down, terms.in_elements, strict=True)
    ]
    column = (np.cumsum([past.shape[1] for past in pasts]) - behind)[terms.read] + terms.column
    y = np.zeros((len(x), periods, terms.rows))
    step = max(_AT_ONCE // (len(x) * len(column) or 1), 1)
    for low in range(0, periods if len(rows) else 0, step):
        turn = np.arange(low, min(low + step, periods))[:, None]
        products = x.take(column + turn * terms.strides[terms.read], axis=1, mode="clip") * terms.weight
        y[:, low : low + step, rows] = np.add.reduceat(products, starts, axis=2)
    elements = recipe.wire.shape.elements
    return y.reshape(len(x), -1)[:, skipped * elements :][:, : recipe.depth * elements]


def _applied(op: Formula, recipe: Recipe, pasts: list[Array], end: int) -> Array:
    """Apply a formula to the past of its inputs, of which there have been `end` samples."""
    given, y = [], recipe.wire.shape
    for read, (wire, past) in enumerate(zip(recipe.inputs, pasts, strict=True)):
        depth = recipe.depth + op.history(read)
        x = np.ascontiguousarray(_last(past, depth * wire.shape.elements), float)
        x = x.view(complex if wire.shape.complex else float).reshape(len(past), depth, -1)
        given.append(x[:, : recipe.depth])
    found = np.zeros((len(pasts[0]), recipe.depth, y.lanes), complex if y.complex else float)
    found[:] = op.expression.evaluate(given, op.parameters)
    found[:, : max(recipe.depth - end, 0)] = 0  # before the stream began
    return found.reshape(len(found), -1).view(float)


def _mixed(op: Carrier, recipe: Recipe, past: Array, end: int) -> Array:
    """Apply a carrier to the past of its input, of which there have been `end` samples."""
    shape, times = recipe.inputs[0].shape, np.arange(end - recipe.depth, end)
    x = np.ascontiguousarray(_last(past, recipe.depth * shape.elements), float)
    x = x.view(complex if shape.complex else float).reshape(len(past), recipe.depth, -1)
    y = (x if op.mixes else np.ones(x.shape)) * op.at(times) * (times >= 0)[:, None]
    return np.asarray(y.reshape(len(past), -1).view(float))
