"""How the frequency response depends on one coefficient."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks import Block
from blocks.model import Array, Linear, LinearMap, Op, UntraceableError
from flow._analysis.model.lifted import terms_of
from flow._analysis.model.view import Names, Subject, View
from flow._analysis.response.frequency import asked_cycles, gains
from flow._analysis.response.tones import Tones
from flow._analysis.word_length.differences import differenced_slopes
from flow._errors import GraphError, blaming
from flow._ir.net import Net, Node, Wire
from flow._passes.tunable.matrices import Reading, combination, matrix_of
from flow._passes.tunable.trace import real_numbers, trace, traced_fields
from flow._wire.names import BlockNames


def sensitivity(
    graph: Subject,
    block: str,
    frequencies: ArrayLike,
    *,
    parameter: str | None = None,
    index: int | Sequence[int] = (),
    imaginary: bool = False,
    fs: float = 1,
    input: str | None = None,
    output: Names = None,
) -> Any:
    """dH/dθ: the derivative of `frequency_response`, and shaped like it, by one coefficient θ.

    Parameters
    ----------
    graph : Graph or Block
    block : str
        The block's name, "outer/inner" if it is nested. If that is used several times, θ varies in all.
    frequencies, fs, input, output
        As for `frequency_response`.
    parameter : str, optional
        Its argument that holds θ, such as "taps" or "gain". Needed if it has several.
    index : int or tuple of int
        Where θ is in that array.
    imaginary : bool
        Vary the imaginary part of a complex coefficient, not its real part.

    Examples
    --------
    >>> from blocks import FIR
    >>> abs(sensitivity(FIR([1, 2, 3], name="h"), "h", [0.1], index=2)).round(9).tolist()
    [1.0]
    """
    view = View(graph, input, output).one_input().linear()
    f = asked_cycles(frequencies, fs, view)
    changes: dict[Node[Op], Reading] = {}
    for address in BlockNames(view.blocks.diagram).holders(block, {parameter} if parameter else set()):
        node = view.blocks.node_at[address]
        changes |= _changes(view.net, node, *_direction(node, parameter, index, imaginary))
    _differentiate(view, changes)
    return view.shaped(gains(Tones.following(view), f))


def _direction(node: Node[Block], parameter: str | None, index: Any, imaginary: bool) -> tuple[str, Array]:
    """The parameter's name, and an array of its shape that is nonzero at θ alone."""
    arrays = {key: value for key, value in node.item.parameters().items() if isinstance(value, np.ndarray)}
    if parameter is None and len(arrays) == 1:
        (parameter,) = arrays
    if parameter is None or parameter not in arrays:
        choice = f"give parameter={' or '.join(map(repr, arrays))}" if arrays else "it has no coefficients"
        raise GraphError(f"which coefficient of '{node.name}' is meant? {choice}", [node.name])
    values = arrays[parameter]
    place = np.atleast_1d(index) if np.size(index) else np.zeros(values.ndim * (values.size == 1), int)
    shape = np.array(values.shape, int)
    if (
        place.dtype.kind not in "iu"
        or place.shape != shape.shape
        or ((place >= shape) | (place < -shape)).any()
    ):
        raise ValueError(
            f"'{node.name}' has {parameter} of shape {values.shape}; index {index!r} must pick one"
        )
    if imaginary and values.dtype.kind != "c":
        raise ValueError(f"'{node.name}' has real {parameter}, with no imaginary part to vary")
    direction = np.zeros_like(values)
    direction[tuple(place)] = 1j if imaginary else 1
    return parameter, direction


def _changes(net: Net[Op], varied: Node[Block], parameter: str, direction: Array) -> dict[Node[Op], Reading]:
    """Return the derivative of the matrix of each operation that the block has in the net."""
    nodes = [node for node in net.nodes if node.name == varied.name]
    if not nodes:
        return {}
    with blaming(varied.name):
        try:
            slopes = _traced_slopes(varied, parameter, direction)
        except UntraceableError:
            slopes = differenced_slopes(varied, parameter, direction)
        wires = {wire.name: wire for node in nodes for wire in (*node.inputs, *node.outputs)}
        ports = {f"x{k}": wire.name for k, wire in enumerate(varied.inputs)}
        ports |= {f"y{k}": wire.name for k, wire in enumerate(varied.outputs)}
        changes = {}
        for written, (terms, reads) in slopes.items():
            output, *inputs = (wires.get(ports.get(x, f"{varied.name}:{x}")) for x in (written, *reads))
            if output is not None and output.source in nodes:
                if None in inputs or not np.isfinite(terms.weight).all():
                    raise ValueError(f"its equations have no derivative at this {parameter}")
                changes[output.source] = Reading(terms, inputs)
    return changes


def _traced_slopes(node: Node[Block], parameter: str, direction: Array) -> dict[str, Reading]:
    """Return the exact derivative of each equation's matrix, by the wire that it writes."""
    found, slopes = trace(node.item, node.reads, [parameter]), {}
    with found.tape:
        for equation in found.equations:
            tuned = [field for field, _ in traced_fields(equation.op)]
            if "cycles" in tuned:
                raise UntraceableError("a carrier with a traced frequency has no matrix")
            if tuned or isinstance(equation.op, LinearMap):
                terms = matrix_of(equation, found.shapes)
                at, towards = real_numbers(found.values.values()), real_numbers([direction])
                slope = terms.weighted(found.rule([terms.weight]).slopes(at, towards))
                slopes[equation.writes[0]] = Reading(slope, equation.reads)
    return slopes


def _differentiate(view: View, changes: Mapping[Node[Op], Reading]) -> None:
    """Add a copy of the net that carries derivatives, v′ = M·v′ + M′·v, and look at that instead."""
    net = view.net
    twin = {wire: Wire(wire.name, wire.rate, wire.shape) for wire in net.wires()}
    net.inputs.update({f"{name}′": twin[wire] for name, wire in net.inputs.items()})
    for node in list(net.nodes):
        op, reads = node.item, [twin[wire] for wire in node.inputs]
        if node in changes:
            both = combination([(1, Reading(terms_of(node), reads)), (1, changes[node])])
            op, reads = Linear(both.terms), list(both.wires)
        net.add(node.name, op, reads, [twin[wire] for wire in node.outputs])
    view.targets = net.outputs = {name: twin[wire] for name, wire in view.targets.items()}
    net.prune()
    view.note_edit()
