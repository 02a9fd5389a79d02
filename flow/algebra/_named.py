"""Named filters that stand for any filter: the block "H₀(z²)" is the function H0 of z²."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import sympy

from blocks import Block
from blocks.model import Equation, LinearMap, Op, Shape, equation
from flow._check.flatten import Flat
from flow._errors import GraphError, warn
from flow._ir.net import Node, Wire
from flow._wire.diagram import Diagram
from flow.algebra._generators import Expr
from flow.algebra._printing import z

_CALL = re.compile(r"(?P<stem>[^()]+?)\s*\((?P<argument>.*(?<![a-zA-Z])z(?![a-zA-Z]).*)\)")
_ARGUMENT = re.compile(r"(?P<minus>-?)z(?:(?:\^|\*\*)?[({]?(?P<power>-?[0-9]{1,6}(?:/[1-9][0-9]*)?)[)}]?)?")
_ARITHMETIC = re.compile(r"[-+/·×]|^[0-9]|^z[0-9^]")  # in what stands before the "(z)"
_QUOTIENT = re.compile(r"(?:^[0-9.]+|z[^()/]*\))\s*/(?:[^/]*\(|[\s0-9.]+$)")  # 1/A(z), B(z)/A(z), H(z)/2


@dataclass(eq=False)
class AnyFilter(Op):
    """The filter `stem`(±z^`power`), from lanes of the shape `x` to those of the shape `y`.

    Attributes
    ----------
    indices : int
        How many lane numbers follow the stem: 0 if all lanes share the filter, 1 if each has its own,
        and 2 for a matrix.
    complex : bool
        Whether its coefficients are, so that it differs from its conjugate.
    """

    stem: str
    negated: bool
    power: int
    x: Shape
    y: Shape
    indices: int = 0
    complex: bool = False

    linear = True
    time_invariant = True

    def gains(
        self, lane: int, turns: Fraction, rate: Fraction, conjugate: bool
    ) -> Iterator[tuple[int, Expr]]:
        """Yield each input lane and its gain to an output `lane`, at exp(j2π·turns)·z^(1/rate)."""
        turn = (turns * self.power + Fraction(self.negated, 2) + Fraction(1, 2)) % 1 - Fraction(1, 2)
        argument = sympy.exp(2 * sympy.pi * sympy.I * sympy.Rational(turn)) * z ** sympy.Rational(
            self.power / rate
        )
        for source in range(self.x.lanes) if self.indices == 2 else [lane % self.x.lanes]:
            separator = "_" if self.indices == 2 and max(self.x.lanes, self.y.lanes) > 10 else ""
            name = self.stem + separator.join(map(str, (lane, source)[: self.indices]))
            yield source, sympy.Function(name + ("bar" if conjugate and self.complex else ""))(argument)


def any_filters(net: Flat, used: set[str]) -> dict[str, list[Equation]]:
    """Return the equations that the named filters among the `used` blocks have in place of their own.

    A nested graph with a name such as "H(z)" becomes one node of the `net`.
    """
    found = {}
    for path, inner, x, y in _named_graphs(net):
        if y.source in inner and y.source.name in used:
            op = _any_filter(path, inner, x, y)
            y.source.outputs = [wire.twin() if wire is y else wire for wire in y.source.outputs]
            net.add(path, y.source.item, [x], [y])
            found[path] = equation(op)
            used = used - {node.name for node in inner}
    uses: dict[tuple[str, bool, int], Node[Block]] = {}
    for node in net.node_at.values():
        name = _present_name(node.item)
        if name is None or node.name not in used or not (_CALL.fullmatch(_plain(name)) or _is_filter(node)):
            continue
        op = _any_filter(node.name, [node], node.inputs[0], node.outputs[0], name)
        found[node.name] = equation(op)
        first = uses.setdefault((op.stem, op.negated, op.power), node)
        if first.item.replace(name=None) != node.item.replace(name=None):
            warn(
                f"'{first.name}' and '{node.name}' differ, but with named=True one name is one filter; "
                "give them names of their own if they are not meant to be the same"
            )
    return found


def _present_name(block: Block) -> str | None:
    """Return a block's name as a rewrite has restated it. A text that is no H(z^N) names another filter."""
    if block.name is None or block._shown is None:
        return block.name
    if _CALL.fullmatch(_plain(block._shown)) and _read(block._shown) is not None:
        return block._shown
    return re.sub(r"\W+", "_", block._shown).strip("_") or None


def _read(name: str) -> tuple[str, bool, Fraction] | None:
    """Return the stem of a name, whether z is negated, and its power; None for a formula such as 1 − H(z)."""
    plain = _plain(name)
    if _QUOTIENT.search(name):
        return None
    if (call := _CALL.fullmatch(plain)) is None:
        return None if "(z" in plain else (plain, False, Fraction(1))
    argument = _ARGUMENT.fullmatch(re.sub(r"1/z$", "z-1", call["argument"]))
    if argument is None or _ARITHMETIC.search(call["stem"]):
        return None
    power = Fraction(argument["power"] or 1)
    return (call["stem"], bool(argument["minus"]), power) if power else None


def _named_graphs(net: Flat) -> Iterator[tuple[str, list[Node[Block]], Wire, Wire]]:
    """Yield the path, the blocks, the input and the output of each outermost graph named like a filter."""
    graphs: list[tuple[str, tuple[int, ...], Diagram]] = [("", (), net.diagram)]
    is_chain = all(port.adaptive for port in net.diagram.inputs.values())  # a wired graph's name is its title
    if is_chain and _is_named_filter(net.diagram):
        (x,), (y,) = net.inputs.values(), (net.wire_at[(), port] for port in net.diagram.outputs.values())
        nodes = list(net.node_at.values())
        if _is_time_invariant(nodes):
            yield str(net.name), nodes, x, y
            return
    for prefix, scope, graph in graphs:  # the list grows as nested graphs are found
        for index, ((item, sources), name) in enumerate(zip(graph.parts, graph.names, strict=True)):
            if not isinstance(item, Diagram):
                continue
            address = (*scope, index)
            if _is_named_filter(item):
                inner = [node for at, node in net.node_at.items() if at[: len(address)] == address]
                yield prefix + name, inner, net.wire_at[scope, sources[0]], net.wire_at[scope, (index, 0)]
            else:
                graphs.append((f"{prefix}{name}/", address, item))


def _is_named_filter(graph: Diagram) -> bool:
    return len(graph.inputs) == len(graph.outputs) == 1 and bool(_CALL.fullmatch(_plain(graph.name or "")))


def _plain(name: str) -> str:
    """Return the last part of a path in plain letters: "bank/H₀(z²)#2" is "H0(z2)"."""
    last = re.split(r"/(?![^()]*\))", re.sub(r"#\d+$", "", name))[-1]
    return re.sub(r"[$\s]", "", unicodedata.normalize("NFKC", last)).replace("−", "-")


def _operations(nodes: Sequence[Node[Block]]) -> list[tuple[Op, int]]:
    return [(op, len(reads)) for node in nodes for op, reads, *_ in node.item.equations(node.reads)]


def _is_time_invariant(nodes: Sequence[Node[Block]]) -> bool:
    return all(op.linear and op.time_invariant for op, _ in _operations(nodes))


def _is_filter(node: Node[Block]) -> bool:
    """Whether a block has taps or poles, unlike a gain, a delay or a rate changer."""
    if node.item.inputs > 1 or node.item.outputs > 1 or not _is_time_invariant([node]):
        return False
    has_taps = node.item.lanewise and any(node.item.coefficient_axes.values())
    operations = _operations([node])
    only_moves = all(isinstance(op, LinearMap) and op.routes for op, _ in operations)
    return has_taps or (
        not only_moves and any(op.history(k) for op, reads in operations for k in range(reads))
    )


def _any_filter(
    path: str, nodes: Sequence[Node[Block]], x: Wire, y: Wire, name: str | None = None
) -> AnyFilter:
    several_ports = name is not None and nodes[0].item.inputs + nodes[0].item.outputs > 2
    takes_real_part = not y.shape.complex and any(w.shape.complex for node in nodes for w in node.inputs)
    if several_ports or takes_real_part or not _is_time_invariant(nodes):
        raise GraphError(
            f"'{path}' is named like a filter, but is not a time-invariant one with one input and one "
            "output, so it cannot stand for any filter; wire its filter as a block of its own, or rename it",
            [path],
        )
    if (read := _read(name or path)) is None:
        raise GraphError(
            f"the name '{path}' cannot be read as a function of z; write one such as H(z), H(-z) or H(z^2), "
            "and wire any arithmetic on filters as blocks",
            [path],
        )
    stem, negated, power = read
    if power.denominator > 1:
        raise GraphError(
            f"'{path}' stands for {name or path}, which is not a filter for every {stem}; if its taps are in "
            f"powers of z^{power.denominator}, call it {stem}(z^{power.denominator}) before it is moved",
            [path],
        )
    stem = re.sub(r"[\\{}]|_(?=\{?[0-9k]+\}?$)", "", stem)
    if not all(node.item.lanewise for node in nodes) and x.shape.lanes * y.shape.lanes > 1:
        indices = 2
    else:
        indices = int(y.shape.lanes > 1 and any(node.item.coefficient_lanes for node in nodes))
    if indices and len(stem) > 1:
        stem = stem.removesuffix("k")
    is_complex = any(node.item.makes_complex for node in nodes)
    return AnyFilter(stem, negated, int(power), x.shape, y.shape, indices, is_complex)
