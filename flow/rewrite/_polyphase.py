"""Polyphase decomposition of filters next to rate changers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from blocks import FIR, Block, Decimator, Delay, Interpolator, PolynomialMatrix, PolyphaseBranch
from blocks.model import Array
from flow._draw.figure import subscript
from flow._graph import Graph
from flow._ir.net import Net, Node, Wire, apply_rule
from flow.rewrite._edit import as_width, discard, finished, given_name, opened, substitute, through, total
from flow.rewrite._equations import has_memory, is_filter, runs_own_code
from flow.rewrite._labels import keep_numbers, text_of
from flow.rewrite._paths import in_series, paths
from flow.rewrite._recursive import Unsplittable, raise_poles


def polyphase(graph: Graph | Block, kind: int | None = None) -> Graph:
    """Split each filter that follows ↑L or precedes ↓M into branches at the low rate.

    Type I is H(z) = Σ z^−l E_l(z^N), and type II is H(z) = Σ z^−(N−1−l) R_l(z^N). A resampler
    ↑L, H, ↓M is split both ways, so that its branches run at 1/M of the input rate. No delay is
    added, so the few early taps that cannot wait for that slow clock are split one way only.

    A recursive filter is first written as P(z)/D(z^N). Then P is split, and one 1/D(z) at the low rate
    serves all the branches. A filter that rounding would spoil in this form is left whole.

    Parameters
    ----------
    graph : Graph or Block
        What to rewrite.
    kind : {1, 2}, optional
        The type. By default it is I for decimators and resamplers, and II for interpolators.

    References
    ----------
    P. P. Vaidyanathan, *Multirate Systems and Filter Banks*, 1993, section 4.3.

    Examples
    --------
    >>> polyphase(FIR([1, 2, 3, 4, 5, 6], name="h") >> Decimator(3)).steps
    ("split 'h', ↓3 into 3 type I branches",)
    """
    if kind not in (None, 1, 2):
        raise ValueError(f"kind must be 1 or 2, for polyphase type I or II, not {kind!r}")
    net = opened(graph, symbols=True)
    keep_numbers(net)
    shared = _Shared({}, [], [])
    steps = apply_rule(net, lambda node: _split(net, node, kind, shared))
    _label(shared.pieces)
    return finished(net, steps, shared.notes)


class _Piece(NamedTuple):
    """A block that a filter was split into, the lines of its text, and that filter."""

    node: Node[Block]
    lines: list[str]
    whole: Block


class _Shared(NamedTuple):
    """What the splits of one graph gather. With `chains`, filters on one wire share their delay chain."""

    chains: dict[tuple[Wire, int, int], Wire]
    pieces: list[_Piece]
    notes: list[str]


def _label(pieces: list[_Piece]) -> None:
    """Have branches drawn as E₀(z), E₁(z), ..., and say of which filter if that could be in doubt."""
    meanings: dict[str, set[Block]] = {}
    for piece in pieces:
        meanings.setdefault(piece.lines[0][0], set()).add(piece.whole)
    for node, lines, whole in pieces:
        letter, origin = lines[0][0], text_of(whole)
        in_doubt = len(meanings[letter]) > 1 or (origin[0] == letter and "(z" in origin)
        node.item = node.item._shown_as("\n".join([*lines, f"of {origin}"] if in_doubt else lines))


def _split(net: Net[Block], node: Node[Block], kind: int | None, shared: _Shared) -> str | None:
    """Split one filter if it lies beside a rate changer, or has one inside it."""
    x, y = node.inputs[0], node.outputs[0]
    if node.item.rate == 1:
        before, after = _interpolator_before(x), _decimators_after(y)
        up = before.item.rate.numerator if before else 1
        down = after[0].item.rate.denominator if after else 1
    else:
        before, after = None, []
        up, down = node.item.rate.as_integer_ratio()
    may_be_filter = up * down > 1 and (runs_own_code(node) or (is_filter(node) and has_memory(node)))
    if not may_be_filter:
        return None
    found = (paths(node) or []) if len(node.inputs) == len(node.outputs) == 1 else []
    recursion = None
    if len(found) == 1 and found[0].plain:
        taps = found[0].taps
    elif node.item.rate == 1 and (sections := in_series(found)) and any(back for _, back in sections):
        try:
            taps, recursion = raise_poles(sections, max(up, down))
        except Unsplittable as reason:
            shared.notes.append(f"left '{node.name}' whole: {reason}")
            return None
    else:
        shared.notes.append(f"left '{node.name}' whole: its equations are not those of one filter")
        return None

    builder = _Branches(net, node, kind or (2 if down == 1 else 1), shared, recursion)
    source = before.inputs[0] if before else x
    if up > down:
        result = builder.resample(builder.divided(source), taps, up, down)
    else:
        result = builder.divided(builder.resample(source, taps, up, down))
    result = as_width(net, result, y.shape.width)
    for last in after or [node]:
        substitute(net, last, result)
    for unused in node, before or node:
        discard(net, unused)
    parts = filter(None, [f"↑{up}" if up > 1 else "", f"'{node.name}'", f"↓{down}" if down > 1 else ""])
    branches = "branch" if builder.count == 1 else "branches"
    step = f"split {', '.join(parts)} into {builder.count} type {'I' * builder.kind} {branches}"
    return step if recursion is None else f"{step} and their common denominator"


def _interpolator_before(x: Wire) -> Node[Block] | None:
    return x.source if x.source and isinstance(x.source.item, Interpolator) else None


def _decimators_after(y: Wire) -> list[Node[Block]]:
    """The readers of a wire, if they are all decimators of one factor and nothing else sees it."""
    readers = list(y.readers)
    all_decimate = all(isinstance(reader.item, Decimator) for reader in readers)
    alike = len({reader.item.rate for reader in readers}) == 1
    return readers if all_decimate and alike and not y.exported else []


class _Branches:
    """Wires the branches of one filter, and the `recursion` that they share if it has feedback."""

    def __init__(
        self, net: Net[Block], node: Node[Block], kind: int, shared: _Shared, recursion: Block | None
    ) -> None:
        self.net, self.node, self.kind, self.recursion, self.count = net, node, kind, recursion, 0
        self.chains, self.pieces = shared.chains, shared.pieces
        self.common = 1  # the factor that both rate changers share

    def divided(self, x: Wire) -> Wire:
        """`x` through the common denominator, if there is one."""
        if self.recursion is None:
            return x
        text = "1/Dₖ(z)" if self.recursion.coefficient_lanes else "1/D(z)"
        return self._piece(x, self.recursion, ".D", [text])

    def _piece(self, x: Wire, block: Block, suffix: str, lines: list[str]) -> Wire:
        y = through(self.net, x, block, name=given_name(self.node, suffix))
        assert y.source is not None
        self.pieces.append(_Piece(y.source, lines, self.node.item))
        return y

    def resample(self, x: Wire, taps: Array, up: int, down: int) -> Wire:
        """Wire the polyphase form of ↑up, the filter `taps` and ↓down, and return its output."""
        # With a common factor, only every so-manyth tap ever meets a sample that is kept.
        common = self.common = math.gcd(up, down)
        taps, up, down = taps[..., ::common], up // common, down // common

        # Tap a·up + b·down is a delay of a input samples and b output samples. Some early taps have
        # no such a ≥ 0, and then need an input sample that comes after the slow clock has ticked.
        lag = np.arange(taps.shape[-1])
        early = lag < lag * pow(down, -1, up) % up * down
        used = _used(taps)
        if 2 * np.count_nonzero(early[used]) > len(used):
            return self._one_way(x, taps, up, down)
        parts = [self._both_ways(x, taps, up, down, used[~early[used]])]
        if early[used].any():
            parts.append(
                self._one_way(
                    x, np.where(early, taps, 0)[..., : used[early[used]][-1] + 1], up, down, ".early"
                )
            )
        return total(self.net, parts)

    def _one_way(self, x: Wire, taps: Array, up: int, down: int, suffix: str = "") -> Wire:
        """Branches at the input or the output rate, whichever is lower."""
        if up > down:
            return through(self.net, self._both_ways(x, taps, up, 1, _used(taps), suffix), Decimator(down))
        return self._both_ways(through(self.net, x, Interpolator(up)), taps, 1, down, _used(taps), suffix)

    def _both_ways(self, x: Wire, taps: Array, up: int, down: int, used: Array, suffix: str = "") -> Wire:
        """A delay chain, ↓down, the branches, ↑up and a second delay chain, for coprime factors."""
        late = used * pow(down, -1, up) % up
        places = set(zip(late.tolist(), ((used - late * down) // up % down).tolist(), strict=True))
        phases = self._phases(x, down, sorted({a for _, a in places}))
        sums: dict[int, list[Wire]] = {}
        for b, a in sorted(places, reverse=self.kind == 2):
            sums.setdefault(b, []).append(self._branch(phases[a], taps, up * down, a * up + b * down, suffix))
        return self._interleave({b: total(self.net, wires) for b, wires in sums.items()}, up)

    def _phases(self, x: Wire, down: int, lags: list[int]) -> dict[int, Wire]:
        """x[m·down − lag] for each lag."""
        phases, wire, reached = {}, x, 0
        for lag in lags:
            if lag > reached:
                wire, reached = self._shared((x, lag, 1), wire, Delay(lag - reached)), lag
            phases[lag] = wire if down == 1 else self._shared((x, lag, down), wire, Decimator(down))
        return phases

    def _shared(self, key: tuple[Wire, int, int], wire: Wire, block: Block) -> Wire:
        if key not in self.chains:
            self.chains[key] = through(self.net, wire, block)
        return self.chains[key]

    def _interleave(self, phases: Mapping[int, Wire], up: int) -> Wire:
        """Σ z^−lag · (phases[lag] ↑up), along one delay chain."""
        lags = sorted(phases, reverse=True)
        carried: list[Wire] = []
        for lag, following in zip(lags, [*lags[1:], 0], strict=True):
            wire = phases[lag] if up == 1 else through(self.net, phases[lag], Interpolator(up))
            wire = total(self.net, [*carried, wire])
            carried = [through(self.net, wire, Delay(lag - following)) if lag else wire]
        return carried[0]

    def _branch(self, x: Wire, taps: Array, branches: int, first: int, suffix: str) -> Wire:
        """`x` through taps[first::branches]."""
        self.count += 1
        index = first % branches if self.kind == 1 else branches - 1 - first % branches
        if taps.ndim == 1:
            # A branch that starts in the second period has left its first tap to the early ones.
            block: Block = PolyphaseBranch(taps[first - first % branches :], branches, index, self.kind)
        else:
            mine = taps[..., first::branches]
            block = FIR(mine) if taps.ndim == 2 else PolynomialMatrix(mine.transpose(2, 0, 1))
        # The text counts the components of the whole filter, those that never meet a sample included.
        letter, number = "ER"[self.kind - 1], index * self.common + (self.kind - 1) * (self.common - 1)
        lines = [f"{letter}{'ₖ,' if taps.ndim == 2 else ''}{subscript(number)}(z)"]
        if self.recursion is not None:
            lines[0] += "Dₖ(z)" if self.recursion.coefficient_lanes else "D(z)"
        if suffix or first >= branches:
            lines.append("early taps" if suffix else "later taps")
        return self._piece(x, block, f"{suffix}.{letter}{index}", lines)


def _used(taps: Array) -> Array:
    """The lags of the taps that are not zero; lag 0 if there are none."""
    return np.unique(np.nonzero(taps)[-1]) if taps.any() else np.zeros(1, int)
