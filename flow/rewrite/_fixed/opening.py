"""Redrawing a graph in blocks of one operation each, whose coefficients are what they multiply by."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NoReturn

import numpy as np

from blocks import (
    FIR,
    SOS,
    Block,
    Delay,
    Gain,
    LaneStatistic,
    LaneSum,
    Lookup,
    Matrix,
    Mixer,
    Oscillator,
    PolynomialMatrix,
    PolyphaseBranch,
    Quantizer,
    Resampler,
    Window,
    WindowingCombiner,
)
from blocks.model import (
    Array,
    Carrier,
    Equation,
    Formula,
    Function,
    Interpolation,
    LinearMap,
    MovingTap,
    Rounding,
    Shape,
    Table,
)
from flow._check.lower import wire_shapes
from flow._errors import GraphError
from flow._ir.net import Net, Node, Wire, apply_rule
from flow.rewrite._diagram import short_paths
from flow.rewrite._edit import as_width, through, total
from flow.rewrite._equations import equations
from flow.rewrite._fixed.formulas import Arithmetic
from flow.rewrite._fixed.sections import arrange_sections
from flow.rewrite._fixed.variable_delay import WIDEST_SWING, moving_tap
from flow.rewrite._paths import equation_paths, paths
from flow.rewrite._stages import open_transforms

# These stay whole, since each is one sum of products by its coefficients.
_PRODUCTS = (FIR, Gain, Window, Matrix, PolynomialMatrix, PolyphaseBranch, WindowingCombiner)
_WHOLE = (*_PRODUCTS, Mixer, Oscillator, Lookup)
_MOST_TAPS = 1 << 20  # of an interpolating resampler, with every one of its phases worked out
_REFUSALS: dict[type, str] = {
    Function: "it runs a function of your own; write that as a Formula, or as a block with equations",
    MovingTap: f"its delay may swing by over {WIDEST_SWING:,} samples; bring `shortest` and `longest` closer",
    Interpolation: (
        f"a table of all its phases would have over {_MOST_TAPS:,} taps; "
        "use a ratio with smaller terms, such as Fraction(up, down).limit_denominator(1000)"
    ),
}


def open_blocks(net: Net[Block]) -> list[str]:
    """Open all that must be opened, and return the steps taken. A block with no integer form is refused."""
    net.prune()
    names = short_paths([node.name for node in net.nodes])
    for node in net.nodes:
        for wire in node.outputs:
            wire.name = wire.name.replace(node.name, names[node.name], 1)
        node.name = names[node.name]
    steps = apply_rule(net, arrange_sections) + open_transforms(net)
    steps += apply_rule(net, lambda node: None if _is_simple(node) else _open(net, node))
    steps += open_transforms(net)  # those that were inside other blocks
    net.prune()
    net.sort()
    return steps


def _is_simple(node: Node[Block]) -> bool:
    if type(node.item) in _WHOLE or (type(node.item) is Resampler and node.item.phases is None):
        return True
    if type(node.item) is LaneStatistic:
        return node.item.kind != "mean"
    (op, reads, writes, _), *others = found = equations(node)
    ports = {f"x{k}" for k in range(len(node.inputs))}
    if all(isinstance(each.op, LinearMap) and each.op.routes and ports >= set(each.reads) for each in found):
        return True
    if others or set(reads) & set(writes):
        return False
    if isinstance(op, Rounding):
        return type(node.item) is Quantizer and bool((_scale(op) == 1).all())
    if not isinstance(op, LinearMap):
        return False
    # Weights that change from sample to sample make no filter, so such a block is rounded as it is.
    return bool(np.isin(op.weights, (-1, 0, 1)).all()) or (bool(node.item.coefficients()) and not paths(node))


def _scale(word: Rounding) -> Array:
    """Return what is left of a word's full scale when powers of two are taken out."""
    return np.asarray(2 * np.frexp(word.full_scale)[0])


def _open(net: Net[Block], node: Node[Block]) -> str | None:
    """Replace a block by blocks for each of its equations. Its name stays, on the wire that it made."""
    found = equations(node)
    shapes = wire_shapes(found, node.reads, node.writes)
    wires = {name: Wire(node.name, node.outputs[0].rate, shape) for name, shape in shapes.items()}
    wires |= {f"x{k}": wire for k, wire in enumerate(node.inputs)}
    wires |= {f"y{k}": wire for k, wire in enumerate(node.outputs)}
    for wire in node.outputs:
        net.labels.setdefault(wire.name, wire)
    net.remove(node)
    for equation in found:
        target = equation.writes[0]
        part = f"section{len(found) - 1}" if type(node.item) is SOS and target == "y0" else target
        name = node.name if len(found) == 1 else f"{node.name}.{part}"
        result = _wired(net, node, equation, wires, shapes, name)
        if shapes[target].complex and not result.shape.complex:
            result = through(net, result, Gain(1 + 0j))
        old, new = wires[target], as_width(net, result, shapes[target].width)
        net.redirect(old, new)
        wires = {key: new if wire is old else wire for key, wire in wires.items()}
    return None if isinstance(found[0].op, Formula) and len(found) == 1 else f"opened '{node.name}'"


def _wired(
    net: Net[Block],
    node: Node[Block],
    equation: Equation,
    wires: Mapping[str, Wire],
    shapes: Mapping[str, Shape],
    name: str,
) -> Wire:
    """Add the blocks for one equation, and return their result."""
    op, inputs = equation.op, [wires[read] for read in equation.reads]
    if isinstance(op, Formula):
        delayed = [through(net, x, Delay(lag)) if (lag := op.history(k)) else x for k, x in enumerate(inputs)]
        return Arithmetic(net, name).formula(op.expression, delayed, op.parameters)
    if isinstance(op, Rounding):  # words can meet only if their full scales differ by powers of two
        scale = _scale(op)
        word = Quantizer(op.bits, op.full_scale / scale, rounding=op.rounding, overflow=op.overflow)
        if (scale == 1).all():
            return through(net, inputs[0], word, name=name)
        scaled = through(net, inputs[0], Gain(1 / scale), name=f"{name}.in")
        return through(net, scaled, word, Gain(scale), name=f"{name}.out")
    if type(node.item) is LaneStatistic:  # a mean, which needs only one product
        return through(net, inputs[0], LaneSum(), Gain(1 / inputs[0].shape.lanes), name=name)
    if isinstance(op, Table):
        return through(net, inputs[0], Lookup(op.rows), name=name)
    if isinstance(op, Carrier):
        carrier = (Mixer if op.mixes else Oscillator)([float(f) for f in op.cycles], op.phases)
        return through(net, inputs[0], carrier, name=name)
    if isinstance(op, MovingTap) and op.longest - op.shortest <= WIDEST_SWING:
        return moving_tap(net, op, inputs[0], inputs[1], name)
    if isinstance(op, Interpolation) and max(op.up * op.history(0), op.down) <= _MOST_TAPS:
        taps = op.weights(np.arange(op.up)).T.ravel()
        return through(net, inputs[0], Resampler(taps, op.up, op.down), name=name)
    found = equation_paths(node, equation, shapes) if len(equation.writes) == 1 else None
    if found is None:
        _refuse(node, equation)
    terms = []
    for path in found:
        # As in SciPy, b is the forward part of a filter and a is its feedback.
        suffix = "a" if path.source == path.target else "b" if len(set(equation.reads)) < 3 else path.source
        x = wires[path.source]
        for block in (*path.before(), *path.filter(), *path.after()):
            is_named = block is path.first or isinstance(block, _PRODUCTS)
            x = through(net, x, block, name=f"{name}.{suffix}" if is_named else None)
            x.name = x.name if is_named else name
        terms.append(x)
    result = total(net, terms)
    if len(terms) > 1 and result.source:
        result.name = result.source.name = name
        net.labels.setdefault(name, result)
    return result


def _refuse(node: Node[Block], equation: Equation) -> NoReturn:
    kind = type(equation.op)
    reason = _REFUSALS.get(kind, f"its {kind.__name__} has no integer form; draw it from simpler blocks")
    raise GraphError(f"block '{node.name}' cannot go to fixed point: {reason}", [node.name])
