"""Ask each operation in turn what words it writes, and put the answer on its wire."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from blocks.model import Format, LinearMap, NotWordsError, Op, Rounding
from flow._ir.findings import Finding, Kind
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, components, is_loop
from flow._passes.words.past import make_room


def infer_formats(net: Lowered) -> list[Node[Op]]:
    """Set the format of each wire from those of the inputs. Return the nodes asked, in that order."""
    asked, unrounded = list[Node[Op]](), list[Node[Op]]()
    for group in _in_order(net):
        if is_loop(group) and not isinstance(group[0].item, Rounding):
            unrounded.append(group[0])
        else:
            _ask(net, group[0])
            asked.append(group[0])
    net.findings += [Finding(Kind.UNROUNDED_LOOP, node.name) for node in unrounded]
    return asked


def _in_order(net: Lowered) -> Iterator[list[Node[Op]]]:
    """Each node after those that its format depends on, and together the nodes of a loop that none rounds.

    A quantizer that saturates or wraps has its format whatever it is given, so a loop starts there.
    Failing that it starts at any other quantizer, which is then not sure of its bound.
    """

    def unless_limited(node: Node[Op]) -> Sequence[Wire]:
        return () if isinstance(node.item, Rounding) and node.item.overflow != "none" else node.inputs

    def unless_rounded(node: Node[Op]) -> Sequence[Wire]:
        return () if isinstance(node.item, Rounding) else node.inputs

    for group in components(list(net.nodes), unless_limited):
        yield from components(group, unless_rounded)


def _ask(net: Lowered, node: Node[Op]) -> None:
    given, is_quantizer = [x.format for x in node.inputs], isinstance(node.item, Rounding)
    try:
        found = node.item.word_format(given, node.reads, node.writes)
    except NotWordsError as error:
        found = Format(_unit_of_fractions(node.item, given))
        if is_quantizer or all(x.whole for x in given):  # otherwise the cause lies further back
            net.findings.append(Finding(Kind.NOT_WORDS, node.name, {"reason": str(error)}))
    if len(node.outputs) == 1:
        (y,) = node.outputs
        origin = node.name if is_quantizer else next((x.origin for x in given if x.origin), "")
        y.format = found._replace(origin=origin, number=y.number)
        if y in net.past and y.format.exact:
            make_room(net, y, net.past[y])


def _unit_of_fractions(op: Op, given: Sequence[Format]) -> float:
    """A sum stays in the full scale of its inputs, such as 3.3, so that no rounding error comes of that."""
    scales = {x.scale for x in given}
    return scales.pop() if isinstance(op, LinearMap) and len(scales) == 1 else 1.0
