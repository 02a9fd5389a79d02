"""The steady response of a linear graph to tones, in any arithmetic."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from blocks.model import Array
from flow._analysis.model.demodulation import demodulate
from flow._analysis.model.view import View
from flow._analysis.poles.stability import ON_CIRCLE, Modes, lasting
from flow._analysis.response.stages import FeedbackStage, ForwardStage, Tone, TransformStage, Values, WireRows
from flow._errors import GraphError, quoted, warn
from flow._integers import common_multiple
from flow._ir.net import Wire, is_loop

MOST_POINTS = 1 << 17
"""The even part of a grid has no more than this, unless more are asked for."""

_BATCH_VALUES = 1 << 19  # held for one batch of frequencies
_FAR_INSIDE = 1e-3  # the radius within which a pole shapes the response no more than a delay does
_MOST_SHARP_POINTS = 1 << 23  # across all the resonances
_RESONANCE_REACH = 5.0  # a resonance is followed for at least sinh(5) half-widths on either side


class Tones:
    """A linear view as a chain of stages, and where its poles make the response sharp.

    Attributes
    ----------
    undamped : list of Modes
        The loops with a pole on the unit circle.
    poles, spacing, exact
        Each listed pole and its mirror image as a complex frequency, how often it recurs along f, and
        whether it lies on the circle with no rounding at all.
    periods : list of Fraction
        The time after which each target repeats, but for a turn of phase.
    batch, effort : int
        How many frequencies to work on at a time, and the products that each takes.
    scale : float
        How far f can move before the response changes much, poles apart.
    """

    @classmethod
    def following(cls, view: View) -> Tones:
        """The model for analyses that follow a tone to where mixers move it, and want no other term."""
        demodulate(view.one_input().linear())
        return cls(view)

    def __init__(self, view: View) -> None:
        self.view = view.one_input()
        self.loops, self.undamped = lasting(view)
        self._find_poles()
        elements = view.source.shape.elements
        self.wire_rows = {view.source: WireRows(Fraction(1), elements, np.arange(elements))}
        # Each stage, and the wires that no later one reads, whose values can then be dropped.
        self._stages: list[tuple[ForwardStage | TransformStage | FeedbackStage, list[Wire]]] = []
        last_use: dict[Wire, list[Wire]] = {}
        for nodes in view.components:
            reads = [wire for node in nodes for wire in node.inputs if wire in self.wire_rows]
            if not reads:
                continue
            stage: ForwardStage | TransformStage | FeedbackStage
            if is_loop(nodes):
                stage = FeedbackStage(view, nodes, self.wire_rows)
            elif TransformStage.suits(nodes[0]):
                stage = TransformStage(view, nodes[0], self.wire_rows[reads[0]])
            else:
                stage = ForwardStage(view, nodes[0], self.wire_rows)
            if not any(len(p.live) for p in stage.wire_rows.values()):
                continue
            self._stages.append((stage, []))
            last_use.update(dict.fromkeys(reads, self._stages[-1][1]))
            self.wire_rows.update({wire: p for wire, p in stage.wire_rows.items() if len(p.live)})
        for wire in last_use.keys() - view.targets.values():
            last_use[wire].append(wire)
        for wire in view.targets.values():
            self.wire_rows.setdefault(
                wire, WireRows(1 / view.rate(wire), wire.shape.elements, np.zeros(0, int))
            )
        self.periods = [self.wire_rows[wire].period for wire in view.targets.values()]
        held = sum(self.wire_rows[wire].size for wire in view.targets.values())
        rows = [stage.rows for stage, _ in self._stages]
        self.batch = max(1, _BATCH_VALUES // (held + max(rows, default=0) + sum(rows) // 8))
        self.effort = 4 * held + sum(stage.effort for stage, _ in self._stages)

    def _find_poles(self) -> None:
        view = self.view
        found, spacing, exact = [np.zeros(0, complex)], [np.zeros(0)], [np.zeros(0, bool)]
        self.scale = 1 / (2 * np.pi * (view.window[1] + min(view.period, 1 << 24)))
        for loop in dict.fromkeys(self.loops):
            if not loop.listed:
                continue
            values = loop.landmarks[np.abs(loop.landmarks) > _FAR_INSIDE]
            damping = np.abs(np.log(np.abs(values)))
            damping[damping < ON_CIRCLE] = 0
            both = np.concatenate([sign * np.angle(values) + 1j * damping for sign in (1, -1)])
            found.append(both / (2 * np.pi * float(loop.cycle)))
            spacing.append(np.full(len(both), self._spacing(loop)))
            exact.append(np.tile(np.isin(values, [1, 1j, -1, -1j]), 2))
        self.poles, self.spacing, self.exact = map(np.concatenate, (found, spacing, exact))

    def distances(self, f: Array, chosen: Array | slice = slice(None)) -> Array:
        """The distance from each f to the nearest image of each of the chosen poles."""
        poles, spacing = self.poles[chosen], self.spacing[chosen]
        along = f[:, None] - poles.real
        return np.asarray(np.hypot(along - spacing * np.round(along / spacing), poles.imag))

    def images(self, chosen: Array, span: float) -> Array:
        """The chosen poles wherever they recur within ±span/2."""
        found = [np.zeros(0, complex)]
        for step in np.unique(self.spacing[chosen]):
            reach = math.ceil(span / step / 2) + 1
            own = np.unique(self.poles[chosen & (self.spacing == step)].round(15))
            own -= step * np.round(own.real / step)
            found.append(np.ravel(own[:, None] + step * np.arange(-reach, reach + 1)))
        images = np.concatenate(found)
        return np.asarray(images[np.abs(images.real) <= span / 2])

    @np.errstate(all="ignore")  # next to a pole; the caller checks
    def spectra(self, tone: Tone, lane: int) -> list[Array]:
        """For each target, (term, lane, order, F) for a tone on one lane of the input.

        Term k is the gain from an input at f to the output at f + k/period, with the target's period.
        """
        source = self.view.source
        values: Values = {source: tone.zeros(source.shape.elements)}
        if source.shape.complex:  # the parts of cos and sin that turn with exp(j2πft)
            values[source][2 * lane : 2 * lane + 2, 0] += np.array([[0.5], [-0.5j]])
        else:
            values[source][lane, 0] += 1
        for stage, finished in self._stages:
            values.update(stage(values, tone))
            for wire in finished:
                del values[wire]
        spectra = []
        for wire in self.view.targets.values():
            y = self.wire_rows[wire].filled(values.get(wire, tone.zeros(0)), tone)
            y = y.reshape(-1, wire.shape.elements, *y.shape[1:])
            y = y[:, ::2] + 1j * y[:, 1::2] if wire.shape.complex else y
            if len(y) > 1:
                y = tone.numbers.dft(tone.advanced(y, -np.arange(len(y)), 1 / self.view.rate(wire))) / len(y)
            spectra.append(y)
        return spectra

    @property
    def span(self) -> float:
        """The width of the band after which the responses repeat."""
        return max(1.0, *(float(self.view.rate(wire)) for wire in self.view.targets.values()))

    def points(self, density: int) -> int:
        """How many even steps round the circle put `density` of them on every lobe."""
        wanted = density * self.span * (self.view.window[1] - self.view.window[0] + 1)
        return 1 << max(math.ceil(math.log2(wanted)), 7 + density.bit_length())

    def resonances(self, density: int, count: int, *, every: bool = True) -> Array:
        """Frequencies across each resonance that `count` even steps round the circle would not resolve.

        If there are too many, it refuses, or gives only some when `every` is false.
        """
        span, step = self.span, self.span / count
        sharp = (self.poles.imag > 0) & (self.poles.imag < density * step)
        # Points spread out from a pole in proportion to their distance, until the even steps are as fine.
        growth = _RESONANCE_REACH / density
        reach = np.maximum(np.arcsinh(step / growth / self.poles[sharp].imag), _RESONANCE_REACH)
        total = (span / self.spacing[sharp] * 2 * reach / growth).sum()
        if every and total > _MOST_SHARP_POINTS:
            raise self._too_sharp(total)
        recurring = every or total <= 4 * max(count, MOST_POINTS)
        poles = self.images(sharp, span) if recurring else self.poles[sharp]
        found = [np.zeros(0)]
        for k in range(math.ceil(reach.max(initial=0.0) / growth) + 1):
            offsets = poles.imag * math.sinh(k * growth)
            needed = (k * growth <= _RESONANCE_REACH) | (offsets * growth < step)
            found += [(poles.real + offsets)[needed], (poles.real - offsets)[needed]]
        if every:
            unlisted = [loop for loop in dict.fromkeys(self.loops) if not loop.listed]
            found += [self._surveyed(loop, density) for loop in unlisted if loop not in self.undamped]
        f = np.concatenate(found)
        f = np.unique((f - span * np.round(f / span)).round(14))
        return np.asarray(f[np.abs(f) < span / 2])

    def _surveyed(self, loop: Modes, density: int) -> Array:
        """Frequencies across the resonances of a loop whose poles are too many to list."""
        starts, widths = loop.sharp_arcs
        parts, spacing = max(1, density // 4), self._spacing(loop)
        repeats = math.ceil(self.span / spacing)
        if len(starts) * parts * repeats > _MOST_SHARP_POINTS:
            raise self._too_sharp(len(starts) * parts * repeats)
        angles = np.ravel(starts[:, None] + widths[:, None] * np.arange(parts) / parts)
        f = np.append(angles, -angles) / (2 * np.pi * float(loop.cycle))
        return np.ravel(f[:, None] + spacing * np.arange(repeats))

    def _spacing(self, loop: Modes) -> float:
        """The step in frequency after which each pole of a loop is seen again."""
        return float(1 / common_multiple([loop.cycle, Fraction(self.view.period)]))

    def _too_sharp(self, points: float) -> GraphError:
        blocks = [name for loop in self.loops for name in loop.blocks]
        return GraphError(
            f"cannot tell: the feedback through {quoted(blocks)} has so many sharp resonances that "
            f"{points:,.0f} frequencies would have to be tried. Shorten its delays, or damp it more",
            blocks,
        )

    def grid(self, density: int = 16, points: int | None = None) -> Array:
        """Rising frequencies round the circle: so many even `points`, and more at every resonance.

        The default is for plots. It has at most `MOST_POINTS`, and may leave resonances out. If that is too
        few, they are moved at random, so that they do not all fall on the same part of a comb's teeth.
        With `points`, it warns if it must leave resonances out.
        """
        count = points or min(self.points(density), MOST_POINTS)
        steps = np.arange(count, dtype=float)
        if points is None and count < self.points(density):
            steps[1:] += np.random.default_rng(0).uniform(-0.5, 0.5, count - 1) * (steps[1:] != count // 2)
        try:
            extra = self.resonances(density, count, every=points is not None)
        except GraphError as error:
            warn(
                f"the feedback through {quoted(error.blocks)} has too many sharp resonances to try them all, "
                "so a narrow peak in the response may have been missed"
            )
            extra = self.resonances(density, count, every=False)
        extra = extra[np.abs((extra / self.span * count + 0.5) % 1 - 0.5) > 1e-14 * count]
        return np.unique(np.append(extra, self.span * (steps / count - 0.5)))
