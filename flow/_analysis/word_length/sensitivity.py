"""How the frequency response depends on one coefficient."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks import Block
from blocks.model import Array, Carrier, Linear, Op, Shape, Terms
from flow._analysis.model.lifted import terms_of
from flow._analysis.model.view import Names, Subject, View
from flow._analysis.response.frequency import cycles, gains
from flow._analysis.response.tones import Tones
from flow._errors import GraphError
from flow._ir.net import Node, Wire
from flow._wire.names import BlockNames

_STENCIL = {1: 8 / 12, 2: -1 / 12}  # a fourth-order central difference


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
        The block's name, "outer/inner" if it is nested.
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
    f, view = cycles(frequencies, fs), View(graph, input, output).one_input().linear()
    places = BlockNames(view.blocks.diagram).holders(block, {parameter} if parameter else set())
    nodes = [view.blocks.node_at[address] for address in places]
    _differentiate(
        view, {node.name: (node, *_direction(node, parameter, index, imaginary)) for node in nodes}
    )
    return view.shaped(gains(Tones(view), f))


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


def _differentiate(view: View, varied: dict[str, tuple[Node[Block], str, Array]]) -> None:
    """Add a copy of the net that carries derivatives, v′ = M·v′ + M′·v, and look at that instead."""
    net = view.net
    twin = {wire: Wire(wire.name, wire.rate, wire.shape) for wire in net.wires()}
    net.inputs.update({f"{name}′": twin[wire] for name, wire in net.inputs.items()})
    position = dict.fromkeys(varied, 0)
    for node in list(net.nodes):
        op, reads = node.item, [twin[wire] for wire in node.inputs]
        if node.name in varied:
            block, parameter, direction = varied[node.name]
            op = _coupled(node, block, position[node.name], parameter, direction)
            reads = [*reads, *node.inputs, *node.outputs]
            position[node.name] += 1
        net.add(node.name, op, reads, [twin[wire] for wire in node.outputs])
    view.targets = net.outputs = {name: twin[wire] for name, wire in view.targets.items()}
    net.prune()


def _coupled(node: Node[Op], varied: Node[Block], position: int, parameter: str, direction: Array) -> Op:
    """The operation on the derivatives, plus its own derivative on its inputs and its output."""
    if isinstance(node.item, Carrier) and parameter == "frequency":
        raise GraphError(
            f"the frequency of '{node.name}' moves the output, so the gain has no derivative by it"
        )
    values, own = getattr(varied.item, parameter), terms_of(node)
    # Only the weights are differenced. They are smooth in θ however sharp the response is.
    scale = getattr(varied.item, "fs", 1.0) if parameter == "frequency" else np.abs(values).max() or 1.0
    if parameter in ("a", "sos"):  # the weights are over a leading coefficient, which must stay clear of 0
        scale = np.abs(values[..., 0 if parameter == "a" else 3]).min()
    step, shapes, parts = 2.0 ** np.floor(np.log2(2e-4 * scale)), [*node.reads, *node.writes], []
    for multiple, weight in _STENCIL.items():
        pair = []
        for sign in 1, -1:
            changed = varied.item.replace(**{parameter: values + sign * multiple * step * direction})
            op, reads, *_ = changed.equations(varied.reads)[position]
            terms = op.terms(shapes[: len(reads)], node.writes)
            assert terms is not None
            pair.append((terms.row, terms.read + len(node.inputs), terms.column, sign * terms.weight))
        # Subtracted first, so that weights that do not depend on θ cancel exactly.
        change = _joined(pair, own, [*node.reads, *shapes]).merged()
        parts.append((change.row, change.read, change.column, change.weight * weight / step))
    return Linear(_joined([*parts, (own.row, own.read, own.column, own.weight)], own, [*node.reads, *shapes]))


def _joined(parts: Sequence[tuple[Array, ...]], like: Terms, reads: Sequence[Shape]) -> Terms:
    row, read, column, weight = map(np.concatenate, zip(*parts, strict=True))
    down, elements = like.down[:1] * len(reads), tuple(shape.elements for shape in reads)
    return Terms(row, read, column, weight, like.up, down, like.out_elements, elements)
