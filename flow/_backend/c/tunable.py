"""Work out how C can get from the coefficients of a tunable block to the numbers that its kernels read."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from blocks import Block
from blocks.model import Array, Equation, Formula, Op, Terms
from flow._backend.c.module import Setter, Setting
from flow._backend.c.tuned import TunedFormula, given_numbers
from flow._check.flatten import Flat
from flow._errors import GraphError
from flow._ir.fused import Tuned, TunedCarrier, TunedFunction
from flow._ir.net import Node
from flow._passes.tunable import Weights, scrambled
from flow._run.tuning import dials_for

_CLOSE = 1e-13
_NONE = np.zeros(0, int)


def tunable_equations(
    flat: Flat, tunable: Sequence[str]
) -> tuple[dict[str, list[Equation]], dict[Op, Setting]]:
    """The equations that stand in for those of each tunable block, and the setting of each operation."""
    equations, settings, setters = dict[str, list[Equation]](), dict[Op, Setting](), dict[int, Setter]()
    for node, dial in dials_for(flat, [tunable] if isinstance(tunable, str) else tunable).items():
        block, values = node.item, node.item.coefficients()
        own = dial.equations if dial else block.equations(node.reads)
        op, fs = own[0].op, block.parameters().get("fs", 1.0)
        resonant = isinstance(dial, Weights) and values.keys() == {"frequency", "gain"}
        values = {"params": values["params"]} if isinstance(op, TunedFunction) else values
        setter = Setter(node.name, values, bool(dial and dial.ramps), fs if resonant else None)
        setter = setters.setdefault(id(block), setter)  # one for every use of a block
        if isinstance(dial, Weights) and (found := _copies(dial, block, setter)):
            for each in (equation.op for equation in own):
                assert isinstance(each, Tuned)
                settings[each] = _part(setter, each, *found)
        elif isinstance(op, TunedCarrier):
            lane, sizes = (
                np.arange(node.writes[0].lanes),
                [values[key].size for key in ("frequency", "phase")],
            )
            source = np.r_[lane % sizes[0], sizes[0] + lane % sizes[1]]
            settings[op] = Setting(setter, source, np.repeat([1 / fs, 1], len(lane)), source * 0 + sum(sizes))
        elif isinstance(op, TunedFunction) or _leads_with(own, list(values.values())):
            own = [own[0]._replace(op=TunedFormula(op))] if isinstance(op, Formula) else own
            settings[own[0].op] = Setting(setter, _NONE, _NONE, _NONE)
        else:
            raise _refusal(node)
        equations[node.name] = own
    return equations, settings


def _refusal(node: Node[Block]) -> GraphError:
    return GraphError(
        f"'{node.name}' cannot be tunable in C, since its weights are not simply its coefficients; "
        "draw it with gains, filters and formulas, and make those tunable",
        [node.name],
    )


def _leads_with(equations: Sequence[Equation], values: Sequence[Array]) -> bool:
    """Whether there is just a formula, whose first parameters are these."""
    op = equations[0].op
    if len(equations) > 1 or not isinstance(op, Formula) or len(op.parameters) < len(values):
        return False
    return all(a is b for a, b in zip(values, op.parameters, strict=False))


def _part(setter: Setter, op: Tuned, source: Array, factor: Array, divisor: Array) -> Setting:
    """The setting of one map of a block. After its weights comes a zero."""
    mine, last = slice(op.first, op.first + len(op.matrix.row)), len(given_numbers(setter)) - 1
    stays_zero = _present(op.matrix) & np.take(op.late, op.matrix.read)
    return Setting(
        setter, np.r_[source[mine], last], np.r_[factor[mine] * ~stays_zero, 0], np.r_[divisor[mine], last]
    )


def _present(terms: Terms) -> Array:
    ages = terms.row // terms.out_elements[0] * np.take(terms.down, terms.read)
    return np.asarray(ages == terms.column // np.take(terms.in_elements, terms.read) * terms.up)


def _copies(dial: Weights, block: Block, setter: Setter) -> tuple[Array, Array, Array] | None:
    """The source, factor and divisor of every weight, found by trying random coefficients."""

    def tried(values: dict[str, Array]) -> tuple[Array, Array]:
        weights = dial.worked_out(block.replace(**values))
        if weights is None:
            raise ValueError
        return given_numbers(dataclasses.replace(setter, values=values)), weights

    def probe(seed: int) -> dict[str, Array]:
        drawn = scrambled(block, seed).coefficients()
        drawn = {
            key: drawn[key] if np.iscomplexobj(own) else drawn[key].real for key, own in setter.values.items()
        }
        return drawn | ({"frequency": drawn["frequency"] * setter.fs} if setter.fs else {})

    probes = probe(0), probe(1)
    # What the probes have in common leads a denominator. A third has those differ from 1 and each other.
    third, count = {}, 0
    for key, values in probes[1].items():
        held = values == probes[0][key]
        third[key] = values * np.where(held, 2 + count + np.cumsum(held).reshape(held.shape), 1)
        count += int(held.sum())
    try:
        trials = list(map(tried, (*probes, third, dict(setter.values))))
    except ValueError:
        return None
    (first, weights), (_, others), (last, divided), _ = trials
    constant = weights == others
    source = np.where(constant, len(first) - 1, _nearest(np.abs(first), np.abs(weights)))
    factor = np.where(constant, weights, np.sign(weights * first[source]))
    with np.errstate(all="ignore"):
        ratios = np.where(factor == 0, 1, factor * last[source] / divided)
    divisor = np.where(np.abs(ratios - 1) < _CLOSE, len(first) - 1, _nearest(last, ratios))
    for given, wanted in trials:
        if not np.allclose(factor * given[source] / given[divisor], wanted, _CLOSE, _CLOSE):
            return None
    return None if scrambled(block, 0) is block else (source, factor, divisor)


def _nearest(values: Array, wanted: Array) -> Array:
    """Where among `values` the one nearest to each of `wanted` is."""
    order = np.argsort(values, kind="stable")
    ranked = values[order]
    return np.asarray(order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, wanted)])
