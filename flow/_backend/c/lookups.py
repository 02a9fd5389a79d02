"""Operations that work out where to read: tables, resamplers for any ratio, and variable delays."""

from __future__ import annotations

import math

import numpy as np

from blocks.model import Interpolation, MovingTap, Table, is_any_order
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module, parts_of
from flow._backend.c.text import REALS, affine, cast, counted
from flow._ir.net import Node


def table_kernel(module: Module, node: Node[Table]) -> Kernel:
    op, (x,), (y,) = node.item, node.inputs, node.outputs
    rows = np.ascontiguousarray(op.rows).view(float).reshape(len(op.rows), -1)
    table, index = module.table(node, "rows", rows, module.kind(y)), module.at(x)
    valid = f"{index} >= 0 && {index} < {len(rows)}"
    if module.kind(x) in REALS:
        valid += f" && {index} == (int){index}"
    body = [f"const int valid = {valid}, row = valid ? (int){index} : 0;"]
    wrong, noting = "!valid", []
    if not is_any_order(op.follows):
        about = "Which rows may come straight after each. The first line is for the start."
        allowed = np.vstack([np.ones(len(rows), bool), op.follows])
        follows = module.table(node, "follows", allowed, "uint8_t", about)
        last = module.field(node, "last", "int", (), "the row before, counted from 1")
        wrong, noting = f"!valid || !{follows}[{last}][row]", [f"{last} = row + 1;"]
    body += [*text.braced(f"if ({wrong})", [module.fault()]), *noting]
    body.append(f"memcpy(&{module.at(y)}, {table}[row], sizeof {table}[row]);")
    return Kernel("a look-up", y.rate, body)


def interpolation_kernel(module: Module, node: Node[Interpolation]) -> Kernel:
    op, (x,), (y,), kind = node.item, node.inputs, node.outputs, module.working_kind(node)
    (pieces, powers, lags), size = op.pieces.shape, y.shape.elements
    module.remember(x, lags)
    about = "The filter as polynomials, by piece of an input sample, by power and by lag."
    table = module.table(node, "pieces", op.pieces, kind, about)
    newest = module.field(node, "newest", "int64_t", (), "the last input sample before the next output")
    rest = module.field(node, "rest", "uint64_t", (), f"how long before, in {op.up}ths of a sample")
    up = text.literal(op.up, "uint64_t")
    weight = f"{table}[piece][{powers - 1}][k]"
    for power in reversed(range(powers - 1)):  # by Horner's rule
        weight = f"{text.grouped(weight)} * mu + {table}[piece][{power}][k]"
    place = text.stepping(size, "i")
    sample = f"{module.name(x)}[{affine((size, f'{newest} - k'), place)}]"
    fraction = f"const {kind} mu = ({kind})((double)({rest} * {pieces} % {up}) / (double){up});"
    first = "0" if op.instant(0) else f"{rest} == 0"  # in a loop, a sample of no weight is not there yet
    adding = [f"{kind} sum = 0;"]
    adding += text.braced(f"for (int k = {first}; k < {lags}; k++)", [f"sum += taps[k] * {sample};"])
    adding.append(f"{module.at(y, place)} = {cast('sum', kind, module.kind(y))};")
    body = [
        f"const uint64_t piece = {rest} * {pieces} / {up};",
        *([fraction] if powers > 1 else []),
        *module.temporaries(kind, {"taps": lags}),
        *counted("k", lags, [f"taps[k] = {weight};"]),
        *text.for_each("i", size, adding),
        f"{rest} += {text.literal(op.down, 'uint64_t')};",
        f"{newest} += (int64_t)({rest} / {up});",
        f"{rest} %= {up};",
    ]
    after = [f"{newest} -= {module.clock.count(x.rate)};"]
    return Kernel(f"a change of rate by {op.up}/{op.down}", y.rate, body, after=after)


def tap_kernel(module: Module, node: Node[MovingTap]) -> Kernel:
    op, (x, delay), (y,), kind = node.item, node.inputs, node.outputs, module.working_kind(node)
    module.remember(x, op.history(0))
    parts, each = parts_of(y.shape), range(op.order + 1)
    scales = np.array([1 / math.prod(k - j for j in each if j != k) for k in each])
    table = module.table(node, "lagrange", scales, kind, "1 over the product of k - j, for every other j.")
    low, high = (text.literal(limit, "double") for limit in (op.shortest, op.longest))
    start = "delay" if op.order == 1 else text.added(["delay", text.literal((1 - op.order) / 2, "double")])
    age = -x.shape.elements, "newest + i"
    weighing = [
        f"{kind} weight = {table}[i];",
        *counted("j", op.order + 1, [f"weight *= j == i ? 1 : offset - ({kind})j;"]),
        *(f"sum[{part}] += weight * {module.in_lane(x, part, age)};" for part in range(parts)),
    ]
    body = [
        f"const double given = {module.in_lane(delay)};",
        f"const double delay = given > {high} ? {high} : given > {low} ? given : {low};",
        f"const int newest = {start} > {low} ? (int)({start}) : {op.shortest};",
        f"const {kind} offset = {cast('delay - newest', 'double', kind)};",
        f"{kind} sum[{parts}] = {{0}};",
        *counted("i", op.order + 1, weighing),
    ]
    for part in range(parts):
        value = cast(f"sum[{part}]", kind, module.kind(y))
        body.append(f"{module.in_lane(y, part)} = isnan(given) ? NAN : {value};")
    return Kernel("a variable delay", y.rate, text.for_each("k", y.shape.lanes, body))
