"""How late each output of a graph is. This is read from tones sent through its linear skeleton.

An output has a latency if its response, without aliases, has linear phase with one delay in all lanes.
Every output has a center, the mean delay of its response's energy. Times are in units of 1/rate.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Carrier, Op
from flow._errors import GraphError, quoted
from flow._ir.net import Net, Wire
from flow._ir.queries import in_loops, memory, remembers, upstream
from flow._ir.sums import is_delay
from flow._measure.side_streams import only_moves
from flow._measure.skeleton import Obstacle, Skeleton, Variant, skeleton_of
from flow._measure.tones import Grid, Spectrum, Sweep
from flow._measure.warm_up import longest_silence

# Shares of a response's energy.
_EXACT = 1e-10  # that may be skewed, if its phase is linear but for rounding and a resampler's cut ends
_CLOSE = 1e-3  # that may be, in a bank or resampler that is designed to a tolerance
_LINGERING = 1e-4  # that may lie far from its center, if it ends
_SILENT = 1e-24  # that is no image, if the input's own frequency does not come out

_LONG_PERIOD = 128  # input samples; no rate changer of such a period is expected to be exact
_MOST_WORK = 1 << 24  # products in one sweep of a fine grid
_MOST_NUMBERS = 1 << 21  # on one wire, over all frequencies
_FEWEST, _FIRST_RECURSIVE, _MOST_FREQUENCIES = 16, 1 << 10, 1 << 16  # in a fine grid
_MOST_CANDIDATES = 256  # delays that are tried on each side of the center
_LEEWAY = 30  # by which the few frequencies of the coarse grid may overstate a share
_FINEST_FRACTION = 1000  # the largest denominator of a delay that is not exact
_SAME_DELAY = 0.25  # samples of the output
_LONGEST_MIXING = 1 << 16  # numbers in one period of a mixer

_USUAL, _MIXING = Variant(), Variant(mixing=True)
_WEAKENED, _BARE_BANDS = Variant(passing=0.5), Variant(bare_bands=True)


class Spread(NamedTuple):
    """Where the energy of an impulse response lies, aliases and images included."""

    center: float
    lane_centers: Array
    peak: Fraction  # the delay with the most energy, of those that are whole input samples
    share: float  # of the energy that comes at the peak
    ends: bool


class _NoLatencyError(Exception):
    """The message completes "the delay to the output ...", and the other arguments are blocks to blame."""


class Timing:
    """The delays of the outputs of a net of operations as it was drawn. The net is left as it is.

    An input with several lanes is fed on the given `lane`, or else on all alike.
    """

    def __init__(self, net: Net[Op], lane: int | None = None) -> None:
        self._net, self._lane, self._memory = net, lane, memory(net)
        self._skeletons: dict[Variant, _Paths] = {}
        self._chosen: dict[str, Variant] = {}
        self.nonlinear = not all(node.item.linear for node in net.nodes)

    def _paths(self, variant: Variant) -> _Paths:
        if variant not in self._skeletons:
            self._skeletons[variant] = _Paths(skeleton_of(self._net, variant), self._lane)
        return self._skeletons[variant]

    @cached_property
    def _mixes_back(self) -> bool:
        """Whether one mixer follows another, and their periods are short enough to be written out."""
        mixers = {n: n.item for n in self._net.nodes if isinstance(n.item, Carrier) and n.item.mixes}
        period = math.lcm(*(op.period for op in mixers.values()))
        if period == 1 or any(period * node.writes[0].lanes > _LONGEST_MIXING for node in mixers):
            return False
        before = upstream(node.inputs[0] for node in mixers)
        return any(node.outputs[0] in before for node in mixers)

    def _paths_to(self, output: str) -> _Paths:
        if output not in self._chosen:
            self._chosen[output] = self._variant_for(output)
        return self._paths(self._chosen[output])

    def _variant_for(self, output: str) -> Variant:
        """Return the usual variant of the skeleton, unless another shows a delay that it hides."""
        if self._mixes_back and self._paths(_MIXING).has_latency(output):
            return _MIXING
        if self.nonlinear:
            usual = self._paths(_USUAL)
            if usual.is_silent(output) and not self._paths(_WEAKENED).is_silent(output):
                return _WEAKENED
            if usual.has_levels and not usual.has_latency(output):
                return _BARE_BANDS if self._paths(_BARE_BANDS).has_latency(output) else _USUAL
        return _USUAL

    def _is_instant(self, output: str) -> bool:
        return self._memory[self._net.outputs[output]] == 0

    def latency(self, output: str) -> Fraction:
        """Return the latency of an output, or raise a GraphError whose message says why it has none."""
        try:
            return Fraction(0) if self._is_instant(output) else self._paths_to(output).latency(output)
        except _NoLatencyError as error:
            reason, *blocks = error.args
            raise GraphError(f"the delay to '{output}' {reason}", [*blocks, output]) from None

    def latency_if_any(self, output: str) -> Fraction | None:
        try:
            return self.latency(output)
        except GraphError:
            return None

    def doubt(self, output: str) -> Obstacle | None:
        """Return why an output's latency holds only in a special case, if it does."""
        return None if self._is_instant(output) else self._paths_to(output).doubt(output)

    def spread(self, output: str) -> Spread | None:
        """Return where the energy of an output's response lies, or None if that cannot be told."""
        try:
            return self._paths_to(output).spread(output)
        except _NoLatencyError:
            return None


class _Paths:
    """The sweeps of one skeleton. Those that several outputs need are made once."""

    def __init__(self, skeleton: Skeleton, lane: int | None) -> None:
        self._skeleton, self._lane = skeleton, lane
        self._sweeps: dict[tuple[Wire, int], Sweep] = {}
        self._looped = {node.outputs[0] for node in in_loops(skeleton)}
        self.has_levels = skeleton.has_levels

    def obstacles(self, output: str) -> list[Obstacle]:
        path = upstream([self._skeleton.outputs[output]]) if self._skeleton.obstacles else ()
        return [obstacle for wire, obstacle in self._skeleton.obstacles.items() if wire in path]

    def _sweep(self, output: str, count: int = 0) -> Sweep:
        """Return the sweep from the output's own input, on a fine grid of `count` or else the coarse one."""
        for block, reason, case in self.obstacles(output):
            if case is None:
                raise _NoLatencyError(f"cannot be told, as '{block}' {reason}", block)
        source = self._skeleton.origins[output]
        if source is not None and (source, count) not in self._sweeps:
            grid = Grid.fine(count) if count else _coarse_grid(self._skeleton)
            try:
                with np.errstate(all="ignore"):
                    self._sweeps[source, count] = Sweep(self._skeleton, source, grid, self._lane)
            except ValueError as error:
                raise _NoLatencyError(f"cannot be told, as {error}") from None
        if source is None or self._skeleton.outputs[output] not in self._sweeps[source, count].outputs:
            raise _NoLatencyError("cannot be told, as no input reaches it")
        return self._sweeps[source, count]

    def doubt(self, output: str) -> Obstacle | None:
        varying = [obstacle for obstacle in self.obstacles(output) if obstacle.case is not None]
        source, y = self._skeleton.origins[output], self._skeleton.outputs[output]
        if varying or self._lane is not None or source is None or source.shape.lanes == 1:
            return varying[0] if varying else None
        grid, centers = _coarse_grid(self._skeleton), []
        for lane in {0, source.shape.lanes // 2, source.shape.lanes - 1}:
            with np.errstate(all="ignore"):
                spectrum = Spectrum(Sweep(self._skeleton, source, grid, lane).outputs[y], y.shape, grid)
            if spectrum.heard.any():
                centers.append(spectrum.center * y.rate / source.rate)
        if not centers or np.ptp(centers) < _SAME_DELAY:
            return None
        reason = f"delays each lane of '{source.name}' differently"
        holders = self._holders(output)
        plain = {node.name for node in self._skeleton.nodes if is_delay(node)}  # alike for all lanes
        blamed = [name for name in holders if name not in plain] or holders
        return Obstacle(blamed[-1], reason, "when all those lanes are fed alike")

    def _holders(self, output: str) -> list[str]:
        """Return the blocks that hold samples on the way to an output, those that do arithmetic first."""
        path = upstream([self._skeleton.outputs[output]])
        nodes = [node for node in self._skeleton.nodes if node.outputs[0] in path]
        holding = [node for node in nodes if any(remembers(node, x) for x in node.inputs)] or nodes
        return list(dict.fromkeys(node.name for node in sorted(holding, key=only_moves)))

    def _source(self, output: str) -> Wire:
        source = self._skeleton.origins[output]
        assert source is not None
        return source

    def _loops(self, output: str) -> list[str]:
        """Return the blocks through which the signal is fed back on its way to an output."""
        path = upstream([self._skeleton.outputs[output]]) if self._looped else set()
        return sorted({wire.source.name for wire in path & self._looped if wire.source is not None})

    def _fine_counts(self, output: str) -> list[int]:
        """Return the sizes of the fine grids to try in turn: enough for the response, if affordable."""
        coarse, enough = self._sweep(output), self._enough(output)
        affordable = min(_MOST_WORK // coarse.work, _MOST_NUMBERS // coarse.widest, _MOST_FREQUENCIES)
        wanted = [max(2 * enough, _FIRST_RECURSIVE), _MOST_FREQUENCIES] if self._looped else [2 * enough]
        sizes = {max(min(count, affordable), _FEWEST) for count in wanted}
        return sorted({2 ** int(math.log2(size)) for size in sizes})

    def _enough(self, output: str) -> int:
        """Return the size of a fine grid on which no two of the delays on the way can be confused."""
        span = longest_silence(self._skeleton) if self._looped else _longest(self._skeleton)
        return 2 * math.ceil(span * self._source(output).rate)

    def is_silent(self, output: str) -> bool:
        """Whether nothing but rounding errors reaches an output at the input's own frequency."""
        try:
            values = self._sweep(output).outputs[self._skeleton.outputs[output]].values[:, :, 0]
        except _NoLatencyError:
            return False
        return bool(np.abs(values.mean(axis=0)).max() ** 2 <= _SILENT * max(np.abs(values).max() ** 2, 1))

    def latency(self, output: str) -> Fraction:
        coarse, y = self._sweep(output), self._skeleton.outputs[output]
        source, loops = self._source(output), self._loops(output)
        path = upstream([y])
        if len({x.rate for x in self._skeleton.inputs.values() if x in path}) > 1:
            raise _NoLatencyError("has no one value, as it is made of inputs that have different rates")
        exact = _exact_delay(coarse, y)
        if exact is not None and not loops:
            return exact / source.rate
        # Only a fine grid can show that a response ends, or that it is close enough to linear phase.
        sweep, spread = self._fine(output)
        found, tolerance = _exact_delay(sweep, y), _EXACT
        if found is None:
            period = math.lcm(*((wire.rate / source.rate).denominator for wire in path))
            found, tolerance = _close_delay(sweep, y, period, bool(loops)), _CLOSE
        if found is not None and not _bears_out(coarse, sweep, y, found, tolerance):
            raise self._refusal(output, coarse, ends=True)
        if found is None or not spread.ends:
            raise self._refusal(output, sweep, spread.ends)
        return found / source.rate

    def _refusal(self, output: str, sweep: Sweep, ends: bool) -> _NoLatencyError:
        y, loops, holders = self._skeleton.outputs[output], self._loops(output), self._holders(output)
        spectrum = Spectrum(sweep.outputs[y], y.shape, sweep.grid)
        linear_phase = max(sweep.outputs[y].skew, spectrum.skew(spectrum.centers)) < _EXACT
        path = upstream([y])
        adders = [block for wire, block in self._skeleton.added_levels.items() if wire in path]
        if linear_phase and ends:
            centers = spectrum.centers[spectrum.heard]
            low, high = (round(float(value), 6) + 0.0 for value in (centers.min(), centers.max()))
            reason = f"is from {low:.6g} to {high:.6g} samples, by lane; see {quoted(holders)}"
        elif adders:
            reason = (
                f"has no one value: {quoted(adders[:1])} adds a level to the signal, and the paths of "
                f"the two are not symmetric about one delay; see {quoted(holders)}"
            )
        elif loops:
            fault = "has no value, as the response never ends" if linear_phase else "depends on frequency"
            return _NoLatencyError(f"{fault}: the signal is fed back through {quoted(loops)}", *loops)
        else:
            reason = f"depends on frequency, as its phase is not linear; see {quoted(holders)}"
        return _NoLatencyError(reason, *holders)

    def has_latency(self, output: str) -> bool:
        try:
            return not self.is_silent(output) and self.latency(output) is not None
        except _NoLatencyError:
            return False

    def spread(self, output: str) -> Spread:
        sweep, spread = self._fine(output)
        if len(sweep.grid.frequencies) >= self._enough(output) or self.has_latency(output):
            return spread
        if self._loops(output):
            raise _NoLatencyError("cannot be told, as its loops are too long")
        return spread._replace(share=0.0)  # several delays may have been taken for one

    def _fine(self, output: str) -> tuple[Sweep, Spread]:
        y, recursive = self._skeleton.outputs[output], bool(self._loops(output))
        for count in self._fine_counts(output):
            sweep = self._sweep(output, count)
            spread = _spread(sweep, y, self._source(output).rate, recursive)
            if spread.ends:
                break
        return sweep, spread


def _longest(skeleton: Skeleton) -> Fraction | int:
    """Return the longest delay on the way to any output of a skeleton that has no loops."""
    spans = dict.fromkeys(skeleton.inputs.values(), Fraction(0))
    for (node,) in skeleton.components():
        reaches = (spans.get(x, 0) + (node.item.reach(k) or 0) / x.rate for k, x in enumerate(node.inputs))
        spans[node.outputs[0]] = max(reaches)
    return max(spans.values())


def _coarse_grid(skeleton: Skeleton) -> Grid:
    """Return the coarse grid, or as little as a third of it if the skeleton's wires are very wide."""
    frequencies = Grid.coarse().frequencies
    numbers = len(frequencies) * max(wire.shape.elements for wire in skeleton.wires())
    return Grid.at(frequencies[:: min(max(numbers // _MOST_NUMBERS, 1), 3)])


def _exact_delay(sweep: Sweep, y: Wire) -> Fraction | None:
    """Return the delay of a response whose phase is linear but for rounding, as the simplest fraction."""
    tones = sweep.outputs[y]
    spectrum = Spectrum(tones, y.shape, sweep.grid)
    if not spectrum.heard.any() or not max(tones.skew, spectrum.skew(spectrum.center)) < _EXACT:
        return None
    return spectrum.simplest_center()


def _close_delay(sweep: Sweep, y: Wire, period: int, recursive: bool) -> Fraction | None:
    """Return the delay of a multirate graph that is nearly a plain delay, or nearly of linear phase."""
    tones = sweep.outputs[y]
    spectrum = Spectrum(tones, y.shape, sweep.grid)
    if period == 1 or (recursive and period < _LONG_PERIOD) or not spectrum.heard.any():
        return None
    # A faint echo far away draws the center towards it, so the half samples around that are tried.
    reach = min(math.ceil(2 * spectrum.scatter()), _MOST_CANDIDATES) if y.shape.lanes == 1 else 0
    halves = round(2 * spectrum.center) + np.arange(-reach, reach + 1)
    nearest = Fraction(int(min(halves, key=lambda half: spectrum.skew(half / 2))), 2)
    between = Fraction(spectrum.center).limit_denominator(_FINEST_FRACTION)
    # A bank's delay is a whole or half number, but that of a resampler may fit far better in between.
    delay = between if 2 * spectrum.skew(float(between)) < spectrum.skew(float(nearest)) else nearest
    error = spectrum.skew(float(delay)) if period >= _LONG_PERIOD else spectrum.impurity(float(delay))
    return delay if max(error, tones.skew) < _CLOSE else None


def _bears_out(coarse: Sweep, fine: Sweep, y: Wire, delay: Fraction, tolerance: float) -> bool:
    """Whether the coarse grid agrees with a delay. An even grid misses an echo that is in step with it."""
    rough, close = (Spectrum(sweep.outputs[y], y.shape, sweep.grid) for sweep in (coarse, fine))
    share = min(rough.scale / close.scale, 1.0) ** 2  # it may have heard only a stop band
    skew = min(rough.skew(time, pooled=True) for time in (float(delay), close.center))
    return skew * share < _LEEWAY * tolerance


def _spread(sweep: Sweep, y: Wire, rate: Fraction, recursive: bool) -> Spread:
    """Return the spread of a response, from its tones on a fine grid. The input has this `rate`."""
    values, frequencies = sweep.outputs[y].values, sweep.grid.frequencies
    largest = np.abs(values[:, :, 0]).max()
    if not 0 < largest < np.inf:
        fault = "the paths to it cancel or have no gain" if largest == 0 else "its response overflows"
        raise _NoLatencyError(f"cannot be told, as {fault}")
    pattern, moment = values[:, :, 0] / largest, values[:, :, 1] / largest
    energies = (np.abs(pattern) ** 2).sum(axis=(0, 2)).reshape(y.shape.lanes, -1).sum(axis=1)
    moments = (moment * pattern.conj()).real.sum(axis=(0, 2)).reshape(y.shape.lanes, -1).sum(axis=1)
    center = moments.sum() / energies.sum()
    lane_centers = np.where(
        energies > _SILENT * energies.max(), moments / np.maximum(energies, 1e-300), center
    )

    # Each sample of the period has an impulse response of its own. Bring those back, around the center.
    size, times = 2 * len(frequencies), np.arange(len(pattern)) * sweep.spacing(y)
    middles = times - np.rint(times) + round(center)
    offsets = np.fft.fftfreq(size, 1 / size)
    centered = pattern * np.exp(2j * np.pi * np.multiply.outer(middles, frequencies))[:, None]
    responses = (np.fft.ifft(centered, size) * np.exp(1j * np.pi * offsets / size)).real
    energy = (responses**2).sum(axis=1)
    energy /= energy.sum()
    at_whole_samples = energy[np.isclose(times, np.rint(times), rtol=0)].sum(axis=0)
    peak = round(center) + int(offsets[at_whole_samples.argmax()])
    far = (np.abs(offsets) > size / 4) | (offsets + center < -2)
    ends = not recursive or (center > -0.25 and energy[:, far].sum() < _LINGERING)
    return Spread(center / rate, lane_centers / float(rate), peak / rate, at_whole_samples.max(), bool(ends))
