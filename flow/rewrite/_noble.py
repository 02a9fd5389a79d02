"""The noble identities: moving blocks across rate changers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from blocks import FIR, IIR, Block, Decimator, Interpolator
from blocks.model import MAX_SIZE
from flow._graph import Graph
from flow._ir.net import Net, Node, Wire, apply_rule, is_loop
from flow.rewrite._edit import add, as_width, discard, finished, given_name, opened, substitute, through
from flow.rewrite._equations import has_carrier, has_memory, is_filter, stride
from flow.rewrite._labels import keep_numbers, stretched_text
from flow.rewrite._paths import Path, in_series, paths
from flow.rewrite._rebuild import rebuild

Changer = type[Decimator] | type[Interpolator]
Group = Sequence[Node[Block]]

_HIGHEST_ORDER = 1024  # of a sparse filter that is still written as one FIR or IIR block


def noble(graph: Graph | Block, *, to: str = "low") -> Graph:
    """Move blocks across rate changers, wherever a noble identity allows it.

    H(z^M) then ↓M equals ↓M then H(z), and ↑L then H(z^L) equals H(z) then ↑L. Gains, summers and
    other memoryless blocks cross too, and so do mixers and whole feedback loops. A block stays
    where it is if another reader needs its output at the present rate.

    Rate changers in series are merged and cancelled: ↓2 ↓3 is ↓6, ↑2 ↓2 is a wire, and ↑6 ↓4 is ↑3 ↓2.
    The first of the two stays if it or its output has a name.

    Parameters
    ----------
    graph : Graph or Block
        What to rewrite.
    to : {"low", "high"}
        The side of each rate changer that blocks move to. "low" is the cheaper.

    Examples
    --------
    >>> noble(FIR([1, 0, 2], name="h") >> Decimator(2)).steps
    ("moved 'h' after ↓2, with z^2 → z",)
    """
    if to not in ("low", "high"):
        raise ValueError(f"to must be 'low' or 'high', the rate that blocks move to, not {to!r}")
    net = opened(graph, symbols=True)
    keep_numbers(net)
    mover = _Mover(net, to == "low")
    steps: list[str] = []
    while True:
        mover.notes.clear()
        taken = apply_rule(net, mover.open)
        # A sweep in the direction that the rate changers travel takes them all the way at once.
        taken += apply_rule(net, mover.move_after, backwards=True) + apply_rule(net, mover.move_before)
        if mover.lower:
            taken += apply_rule(net, mover.swap)
        # Merging comes last, since a block may be able to cross just one of the two.
        taken = taken or apply_rule(net, mover.merge)
        if not taken:
            return finished(net, steps, [note for node, note in mover.notes.items() if node in net.nodes])
        steps += taken


class _Mover:
    """Moves blocks to the `lower` or the higher rate: after changers `ahead`, and before those `behind`."""

    def __init__(self, net: Net[Block], lower: bool) -> None:
        self.net, self.lower = net, lower
        self.ahead: Changer = Decimator if lower else Interpolator
        self.behind: Changer = Interpolator if lower else Decimator
        self.loops: dict[Node[Block], Group] = {}
        self.notes: dict[Node[Block], str] = {}  # on the blocks that no identity can be applied to
        self._find_loops()

    def _find_loops(self) -> None:
        """Loops at a single rate, each under its first node. Such a loop can only move as one."""
        loops = filter(is_loop, self.net.components())
        self.loops = {loop[0]: loop for loop in loops if all(node.item.rate == 1 for node in loop)}

    def open(self, node: Node[Block]) -> str | None:
        """Bring out the rate changers inside a block, if its own filter can cross them."""
        block = node.item
        if block.rate == 1 or not block.lanewise or isinstance(block, Decimator | Interpolator):
            return None
        found, factor = paths(node) or [], math.prod(block.rate.as_integer_ratio())
        lags = [path.lags[path.weights.reshape(-1, len(path.lags)).any(axis=0)] for path in found]
        if not found or (self.lower and math.gcd(factor, *np.concatenate(lags).tolist()) == 1):
            reason = "its filter cannot cross its own rate changers" if found else "it is not made of filters"
            self.notes[node] = f"left '{node.name}' whole: {reason}"
            return None
        rebuild(self.net, node, found)
        self._find_loops()
        return f"opened '{node.name}' into rate changers and filters"

    def move_after(self, node: Node[Block]) -> str | None:
        """Move a block, or its loop, to after the rate changers that are its only readers."""
        net, group = self.net, self.loops.get(node, [node])
        inside = set(group)
        outputs = [wire for member in group for wire in member.outputs]
        changers = [reader for wire in outputs for reader in wire.readers if reader not in inside]
        if any(wire.exported for wire in outputs):
            return None
        factor = self._factor(group, changers, self.ahead)
        if factor == 1:
            return None
        self._unname(group)
        made: dict[Wire, Wire] = {}
        for member in group:
            for wire in member.inputs:
                if wire.source not in inside and wire not in made:
                    made[wire] = self._changed(wire, self.ahead(factor), changers[0])
            net.rewire(member, [made.get(wire, wire) for wire in member.inputs])
        for changer in changers:
            if (rest := _factor_of(changer) // factor) == 1:
                substitute(net, changer, changer.inputs[0])
            else:
                changer.item = changer.item.replace(factor=rest)._shown_as("" if changer.item.name else None)
        return self._retime(group, "after", self.ahead(factor))

    def move_before(self, node: Node[Block]) -> str | None:
        """Move a block, or its loop, to before the rate changers that are its only sources."""
        net, group = self.net, self.loops.get(node, [node])
        inside = set(group)
        inputs = dict.fromkeys(
            wire for member in group for wire in member.inputs if wire.source not in inside
        )
        changers = [wire.source for wire in inputs if wire.source is not None]
        if len(changers) < len(inputs) or (factor := self._factor(group, changers, self.behind)) < 2:
            return None
        earlier = {}
        for changer in changers:
            rest, (wire,) = _factor_of(changer) // factor, changer.inputs
            earlier[changer.outputs[0]] = wire if rest == 1 else self._changed(wire, self.behind(rest))
        for member in group:
            net.rewire(member, [earlier.get(wire, wire) for wire in member.inputs])
        for changer in changers:
            discard(net, changer)
        shown = None if _factor_of(changers[0]) == factor else ""  # its name may give its factor
        name = None if changers[0] in net.nodes else given_name(changers[0], shown=shown)
        for wire in [wire for member in group for wire in member.outputs]:
            if wire.exported or not inside.issuperset(wire.readers):
                later = Wire(wire.name, wire.rate, wire.shape)
                net.redirect(wire, later)
                for member in inside.intersection(later.readers):
                    net.rewire(member, [wire if read is later else read for read in member.inputs])
                moved = name.given_to(self.behind(factor)) if name else self.behind(factor)
                net.add(moved.name or wire.name, moved, [wire], [later])
                name = None
        self._unname(group)
        return self._retime(group, "before", self.behind(factor))

    def swap(self, node: Node[Block]) -> str | None:
        """↑L then ↓M equals ↓M then ↑L when L and M are coprime."""
        (wire, *_), up = node.inputs, node.inputs[0].source
        if not isinstance(node.item, Decimator) or up is None or not isinstance(up.item, Interpolator):
            return None
        factors = up.item.factor, node.item.factor
        if min(factors) == 1 or math.gcd(*factors) > 1 or len(wire.readers) > 1 or wire.exported:
            return None
        (low,) = add(self.net, node.item, up.inputs, given_name(node))
        substitute(self.net, node, through(self.net, low, up.item, name=given_name(up)))
        self.net.remove(up)
        return "swapped ↑{} and ↓{}, which are coprime".format(*factors)

    def merge(self, node: Node[Block]) -> str | None:
        """Make one of two decimators or two interpolators in series, or cancel what ↑L and ↓M share."""
        net, middle, first = self.net, node.inputs[0], node.inputs[0].source
        if first is None or not all(
            isinstance(each.item, Decimator | Interpolator) for each in (first, node)
        ):
            return None
        factors = _factor_of(first), _factor_of(node)
        cancels = isinstance(first.item, Interpolator) and isinstance(node.item, Decimator)
        if not (math.gcd(*factors) > 1 if cancels else type(first.item) is type(node.item)):
            return None
        up, down = (first.item.rate * node.item.rate).as_integer_ratio()
        is_shared = len(middle.readers) > 1 or middle.exported
        if first is node or max(up, down) > MAX_SIZE or (is_shared and up * down > 1):
            return None
        if not is_shared and (first.item.name is not None or middle in net.labels.values()):
            self.notes[first] = f"left '{first.name}' apart from '{node.name}': it or its output has a name"
            return None
        left = [kind(factor) for kind, factor in ((Interpolator, up), (Decimator, down)) if factor > 1]
        result = through(net, first.inputs[0], *left, name=given_name(node, shown=""))
        substitute(net, node, result)
        discard(net, first)
        if not left and node.item.name is not None:  # the name goes on finding the same signal
            net.labels.setdefault(node.name, result)
        if not left:  # a loop may now be at a single rate
            self._find_loops()
        pair, rest = f"{first.item.label()} and {node.item.label()}", " and ".join(x.label() for x in left)
        return f"merged {pair} into {rest}" if left else f"cancelled {pair}"

    def _factor(self, group: Group, changers: Group, kind: Changer) -> int:
        """The largest factor that can be taken out of all `changers` and across `group`."""
        if not changers or not all(isinstance(changer.item, kind) for changer in changers):
            return 1
        if group[0].item.rate != 1:
            return 1
        factors, strides = {_factor_of(changer) for changer in changers}, []
        for member in group:
            found = stride(member, zero_stuffed=kind is Interpolator)
            must_change = not isinstance(found, str) and (found > 0 or has_carrier(member))
            if must_change and not paths(member) and not _offers(member.item):
                found = "it is not made of filters alone, and offers no stretched()"
            if isinstance(found, str):
                self.notes[member] = f"left '{member.name}' where it is: {found}"
                return 1
            strides.append(found)
        factor = math.gcd(*factors, *(strides if self.lower else ()))
        # Splitting a rate changer in two is worth it only where that saves products.
        only_delays = all(has_memory(member) and not is_filter(member) for member in group)
        return 1 if factors != {factor} and (only_delays or not self.lower) else factor

    def _changed(self, wire: Wire, changer: Block, heir_of: Node[Block] | None = None) -> Wire:
        """`wire >> changer`, sharing one that is already there."""
        for reader in wire.readers:
            if type(reader.item) is type(changer) and reader.item.rate == changer.rate:
                return reader.outputs[0]
        name = None
        if heir_of is not None and heir_of.item.rate == changer.rate:
            name, heir_of.item = given_name(heir_of), changer  # only one copy can carry the name
        return through(self.net, wire, changer, name=name)

    def _unname(self, group: Group) -> None:
        """The wires of blocks that move are other signals afterwards, so they lose their names."""
        moved = {wire for member in group for wire in member.outputs}
        self.net.labels = {name: Wire(name) if w in moved else w for name, w in self.net.labels.items()}

    def _retime(self, group: Group, side: str, changer: Decimator | Interpolator) -> str:
        """Restate the blocks at their new rate."""
        what = f"'{group[0].name}'" if len(group) == 1 else f"the loop through '{group[0].name}'"
        step, power = f"moved {what} {side} {changer.label()}", f"z^{changer.factor}"
        ratio = Fraction(1, changer.factor) if self.lower else Fraction(changer.factor)
        for wire in [wire for member in group for wire in member.outputs]:
            wire.rate *= ratio
        delaying = [member for member in group if stride(member, zero_stuffed=False)]
        for member in group:
            if member in delaying or has_carrier(member):
                self._stretch(member, ratio, member in delaying)
        if any(member not in self.net.nodes for member in group):
            self._find_loops()
        if not delaying:
            return step
        return f"{step}, with {power} → z" if self.lower else f"{step}, with z → {power}"

    def _stretch(self, node: Node[Block], ratio: Fraction, delays: bool) -> None:
        """Replace z by z^ratio, in the block and in what it is drawn as."""
        old = node.item
        if (new := old.stretched(ratio)) is None:
            found = [_stretched(path, ratio) for path in paths(node) or ()]
            series = _as_filters(found) if old.inputs == old.outputs == 1 else None
            if series is None or len(series) != 1 or series[0].shapes(node.reads) != tuple(node.writes):
                node.item = old._shown_as(stretched_text(old, None, ratio, delays=delays))
                if series is None:
                    return rebuild(self.net, node, found)
                result = through(self.net, node.inputs[0], *series, name=given_name(node))
                return substitute(self.net, node, as_width(self.net, result, node.writes[0].width))
            new = series[0].replace(name=old.name)
        node.item = new._shown_as(stretched_text(old, new, ratio, delays=delays))


def _factor_of(changer: Node[Block]) -> int:
    return max(changer.item.rate.as_integer_ratio())


def _offers(block: Block) -> bool:
    """Whether a block can restate itself at another rate."""
    return type(block).stretched is not Block.stretched


def _stretched(path: Path, ratio: Fraction) -> Path:
    kept = path.lags % ratio.denominator == 0
    if not kept.any():  # its weights are all zero
        return path
    return path._replace(
        lags=path.lags[kept] // ratio.denominator * ratio.numerator, weights=path.weights[..., kept]
    )


def _as_filters(found: Sequence[Path]) -> list[Block] | None:
    """The paths as filters in series from x0 to y0, if that is what they are."""
    if (sections := in_series(found)) is None:
        return None
    series: list[Block] = []
    for section in sections:
        path, back = section
        if back is None:
            fits_one_block = path.weights.ndim < 3 and path.lags[-1] <= _HIGHEST_ORDER
            series += [FIR(path.taps)] if fits_one_block else path.filter()
        elif back.lags[-1] <= _HIGHEST_ORDER:
            series.append(IIR(path.taps, section.denominator))
        else:
            return None
    return series
