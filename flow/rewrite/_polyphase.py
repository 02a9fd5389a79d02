"""Polyphase decomposition of FIR filters next to rate changers."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from blocks import FIR, Block, Decimator, Delay, Interpolator, PolynomialMatrix, PolyphaseBranch
from blocks.model import Array
from flow._graph import Graph
from flow._ir.net import Net, Node, Wire, apply_rule
from flow.rewrite._edit import as_width, discard, finished, given_name, opened, substitute, through, total
from flow.rewrite._equations import has_memory, is_filter, runs_own_code
from flow.rewrite._paths import paths


def polyphase(graph: Graph | Block, kind: int | None = None) -> Graph:
    """Split each FIR filter that follows ↑L or precedes ↓M into branches at the low rate.

    Type I is H(z) = Σ z^−l E_l(z^N), and type II is H(z) = Σ z^−(N−1−l) R_l(z^N). A resampler
    ↑L, H, ↓M is split both ways, so that its branches run at 1/M of the input rate. No delay is
    added, so the few early taps that cannot wait for that slow clock are split one way only.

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
    chains: dict[tuple[Wire, int, int], Wire] = {}
    notes: list[str] = []
    return finished(net, apply_rule(net, lambda node: _split(net, node, kind, chains, notes)), notes)


def _split(
    net: Net[Block],
    node: Node[Block],
    kind: int | None,
    chains: dict[tuple[Wire, int, int], Wire],
    notes: list[str],
) -> str | None:
    """Split one filter if it lies beside a rate changer, or has one inside it."""
    x, y = node.inputs[0], node.outputs[0]
    if node.item.rate == 1:
        before, after = _interpolator_before(x), _decimators_after(y)
        up = before.item.rate.numerator if before else 1
        down = after[0].item.rate.denominator if after else 1
    else:
        before, after = None, []
        up, down = node.item.rate.as_integer_ratio()
    may_be_fir = up * down > 1 and (runs_own_code(node) or (is_filter(node) and has_memory(node)))
    if not may_be_fir:
        return None
    found = paths(node) or []
    if len(found) != 1 or not found[0].plain or len(node.inputs) > 1:
        notes.append(f"left '{node.name}' whole: its equations are not those of one FIR filter")
        return None

    builder = _Branches(net, node, kind or (2 if down == 1 else 1), chains)
    result = builder.resample(before.inputs[0] if before else x, found[0].taps, up, down)
    result = as_width(net, result, y.shape.width)
    for last in after or [node]:
        substitute(net, last, result)
    for unused in node, before or node:
        discard(net, unused)
    parts = filter(None, [f"↑{up}" if up > 1 else "", f"'{node.name}'", f"↓{down}" if down > 1 else ""])
    branches = "branch" if builder.count == 1 else "branches"
    return f"split {', '.join(parts)} into {builder.count} type {'I' * builder.kind} {branches}"


def _interpolator_before(x: Wire) -> Node[Block] | None:
    return x.source if x.source and isinstance(x.source.item, Interpolator) else None


def _decimators_after(y: Wire) -> list[Node[Block]]:
    """The readers of a wire, if they are all decimators of one factor and nothing else sees it."""
    readers = list(y.readers)
    all_decimate = all(isinstance(reader.item, Decimator) for reader in readers)
    alike = len({reader.item.rate for reader in readers}) == 1
    return readers if all_decimate and alike and not y.exported else []


class _Branches:
    """Wires the branches of one filter. `chains` lets filters on one wire share their delay chain."""

    def __init__(
        self, net: Net[Block], node: Node[Block], kind: int, chains: dict[tuple[Wire, int, int], Wire]
    ) -> None:
        self.net, self.node, self.kind, self.chains, self.count = net, node, kind, chains, 0

    def resample(self, x: Wire, taps: Array, up: int, down: int) -> Wire:
        """Wire the polyphase form of ↑up, the filter `taps` and ↓down, and return its output."""
        # With a common factor, only every so-manyth tap ever meets a sample that is kept.
        common = math.gcd(up, down)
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
        name = given_name(self.node, f"{suffix}.{'ER'[self.kind - 1]}{index}")
        if taps.ndim == 1:
            # A branch that starts in the second period has left its first tap to the early ones.
            block: Block = PolyphaseBranch(taps[first - first % branches :], branches, index, self.kind)
        else:
            mine = taps[..., first::branches]
            block = FIR(mine) if taps.ndim == 2 else PolynomialMatrix(mine.transpose(2, 0, 1))
        return through(self.net, x, block, name=name)


def _used(taps: Array) -> Array:
    """The lags of the taps that are not zero; lag 0 if there are none."""
    return np.unique(np.nonzero(taps)[-1]) if taps.any() else np.zeros(1, int)
