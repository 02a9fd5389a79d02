"""The spectra along a chain of blocks: the textbook's pictures of imaging and aliasing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import networkx as nx
import numpy as np

from blocks import Block, Delay, Join, Quantizer, Select, Split
from blocks.model import Array, coefficients, sample_rate, whole
from flow._analysis.model.view import Names, View, complex_view, end_to_end
from flow._draw.build import relative, texts_of_blocks
from flow._errors import GraphError, quoted
from flow._graph import Graph
from flow._ir.net import Net, Wire
from flow._wire.names import wire_named
from flow.plot._axes import FAINT, INK, axes, color, legend, level, short, shortened
from flow.plot._copies import Copy, Kind, copies, input_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGE = 0.4  # of the default triangle, in cycles per sample: wide enough for ↓2 to alias it
_MOST_PANELS = 10  # unless the wires are named
_FEWEST_POINTS, _MOST_POINTS = 1 << 10, 1 << 15  # across the input's band
_POINTS_PER_BAND = 128  # across that of the slowest wire
_RANGE_DB = 100
_FEW_COPIES = 6  # more of one kind are shaded lighter, since they may lie on each other
_VISIBLE = 2e-3  # of a panel's height: on a linear scale, a fainter copy is left out
_COLORS: dict[Kind, str] = {
    "signal": color(0),
    "image": color(2),
    "alias": color(1),
    "repeat": FAINT,
    "whole": INK,
}


class _Input(NamedTuple):
    """The input's magnitude on `input_grid`, and samples that have it: an array, or one for each input."""

    spectrum: Array
    samples: tuple[Array, ...]
    given: bool  # whether the user chose the samples


def spectra(
    graph: Any,
    x: Any = None,
    wires: Names = None,
    ax: Axes | Sequence[Axes] | None = None,
    fs: float = 1,
    *,
    channel: int = 0,
    db: bool = False,
    input: str | None = None,
) -> Array:
    """Plot the spectrum on each wire of a graph, with the signal, its images and its aliases told apart.

    Each panel spans two periods of its own wire's frequency. An image is a copy of the input's spectrum
    that a rise in rate uncovers, as far as it lies clear of the signal. Any other shifted copy in the wire's
    own band is an alias. The copies are drawn apart, not added up, and relative to the input's peak.
    After a nonlinear block other than a quantizer, the whole spectrum of a run is drawn instead.

    Parameters
    ----------
    graph : Graph, Block or Bank
        Of a bank, the round trip is shown.
    x : array, function or float, optional
        The input: its samples, or a function from frequency to magnitude, or the band edge of a triangular
        spectrum, by default 0.4·`fs`. A nonlinear graph needs samples, with a tuple for several inputs.
    wires : str or sequence of str, optional
        Inputs, outputs, named wires or blocks. By default all that change the picture, or if there are
        more than 10, those on one path to the first output.
    ax : Axes or sequence of Axes, optional
        One for each wire, or one whose place they share.
    fs : float
        The sample rate of the input.
    channel : int
        The lane to show of each vector wire.
    db : bool
        Use a scale in decibels.
    input : str, optional
        Which input, if there are several.

    Returns
    -------
    array of Axes
        One for each wire.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from blocks import Decimator
    >>> before, after = spectra(Decimator(2), ax=Figure().subplots(2))
    >>> [line.get_label() for line in after.lines]
    ['signal', 'alias']
    """
    fs, graph = sample_rate(fs, "the sample rate"), end_to_end(graph)
    entire = View(graph, input)
    if not isinstance(x, tuple):
        entire.one_input()
    entire.scalar_input()
    chosen = _chosen(entire, wires)
    widest = max(wire.shape.lanes for wire in chosen.values())
    channel = whole(channel, "channel", 0, widest - 1)
    rates = [wire.rate / entire.source.rate for wire in chosen.values()]
    points = 1 << math.ceil(math.log2(_POINTS_PER_BAND / min(rates)))
    source = _input(entire, x, fs, min(max(points, _FEWEST_POINTS), _MOST_POINTS))
    lanes = [min(channel, wire.shape.lanes - 1) for wire in chosen.values()]
    found = [_curves(graph, entire.input, name, k, source) for name, k in zip(chosen, lanes, strict=True)]

    panels, texts = _panels(ax, len(chosen)), texts_of_blocks(graph._diagram)
    for panel, (name, wire), lane, rate, curves in zip(
        panels, chosen.items(), lanes, rates, found, strict=True
    ):
        _draw(axes(panel), curves, 1 if fs == 1 else fs * float(rate), db)
        title = _title(entire.blocks, name, wire, texts) + (f", lane {lane}" if wire.shape.width else "")
        speed = relative(rate) if fs == 1 else f"{short(fs * float(rate))} Hz".replace("k Hz", " kHz")
        panel.set_title(f"{shortened(title, 40)}, at {speed}", loc="left", size="medium", parse_math=False)
    panels[-1].set_xlabel("Frequency (cycles per sample of each wire)" if fs == 1 else "Frequency (Hz)")
    return panels


def _chosen(view: View, wires: Names) -> dict[str, Wire]:
    """Return the wires to show, under names that find them again."""
    net = view.blocks
    if wires is not None:
        names = [wires] if isinstance(wires, str) else list(wires)
        if not names:
            raise ValueError("wires must name at least one input, output, wire or block")
        return {name: wire_named(net, name) for name in names}
    source, outputs = net.inputs[view.input], list(net.outputs.values())
    reached = {source: source}  # each wire that the input reaches, and the one that it is first reached from
    order = [source]
    for wire in order:  # the list grows as wires are reached
        new = [y for node in wire.readers for y in node.outputs if y not in reached]
        reached |= dict.fromkeys(new, wire)
        order += new
    feeding = nx.DiGraph([("outputs", y) for y in outputs])
    feeding.add_edges_from((y, x) for node in net.nodes for y in node.outputs for x in node.inputs)
    # One whole branch comes after another.
    in_order = [y for y in nx.dfs_postorder_nodes(feeding, "outputs") if y in reached and y is not source]
    shown = [wire for wire in [source, *in_order] if wire.exported or not _looks_the_same(wire)]
    if len(shown) > _MOST_PANELS:
        path = [next((wire for wire in outputs if wire in reached), source)]
        while path[-1] is not source:
            path.append(reached[path[-1]])
        shown = [wire for wire in reversed(path) if wire in shown]
    if len(shown) > _MOST_PANELS:
        changed = [wire for wire in shown[1:-1] if wire.rate != reached[wire].rate]
        kept = {shown[0], shown[-1], *changed[: _MOST_PANELS - 2]}
        shown = [wire for wire in shown if wire in kept]
    names_of = {wire: name for name, wire in [*net.labels.items(), *net.outputs.items()]}
    return {wire.name if wire is source else names_of.get(wire, wire.name): wire for wire in shown}


def _looks_the_same(wire: Wire) -> bool:
    """Whether the block that drives a wire leaves the magnitudes of its input as they are."""
    return wire.source is not None and isinstance(wire.source.item, Delay | Join | Quantizer | Select | Split)


def _title(net: Net[Block], name: str, wire: Wire, texts: dict[str, str]) -> str:
    if wire.source is None:
        return name
    times = "× " if wire.source.item.symbol == "gain" else ""
    after = f"after {times}{texts.get(wire.source.name) or wire.source.name}"
    is_named = name in net.outputs or (name != wire.name and "/" not in name)
    return f"{name}, {after}" if is_named else after


def _input(view: View, x: Any, fs: float, points: int) -> _Input:
    """Read the argument `x`, and scale its spectrum to a peak of 1."""
    f = input_grid(points)
    if isinstance(x, tuple) and len(view.graph.inputs) > 1:
        if len(x) != len(view.graph.inputs):
            raise ValueError(f"x needs an array for each of the inputs {quoted(view.graph.inputs)}")
        samples = tuple(np.asarray(each) for each in x)
        own = coefficients(samples[view.graph.inputs.index(view.input)], "x", (1,))
        source = _Input(_magnitudes(own, points), samples, given=True)
    elif np.ndim(x) > 0:
        own = coefficients(x, "x", (1,))
        source = _Input(_magnitudes(own, points), (own,), given=True)
    else:
        if callable(x):
            spectrum = np.abs(coefficients([x(each) for each in f * fs], "the values of x", (1,)))
        else:
            edge = _EDGE if x is None else float(coefficients(x, "x", (0,), real=True)) / fs
            if not 0 < edge <= 0.5:
                raise ValueError(f"as a band edge, x must be above 0 and at most {fs / 2:g}, not {x!r}")
            spectrum = np.maximum(1 - np.abs(f) / edge, 0)
        pulse = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(spectrum[:-1])))
        source = _Input(spectrum, (pulse.real if np.allclose(spectrum, spectrum[::-1]) else pulse,), False)
    if not source.spectrum.any():
        raise ValueError("x is silent, so it has no spectrum to follow")
    return source


def _magnitudes(samples: Array, points: int) -> Array:
    """Return the Fourier transform's magnitude on `input_grid`, as a root mean square round each point."""
    group = math.ceil(len(samples) / points) | 1  # an odd number of bins has one in the middle
    power = np.abs(np.fft.fft(samples, group * points)) ** 2
    power = np.roll(power, points // 2 * group + group // 2).reshape(points, group).mean(axis=1)
    return np.asarray(np.sqrt(np.append(power, power[0])))


def _curves(graph: Graph, input: str, name: str, lane: int, source: _Input) -> list[Copy]:
    """Return the copies on one lane of a wire or, if they cannot be told apart, its whole spectrum."""
    is_complex = any(map(np.iscomplexobj, source.samples))
    view, peak = View(graph, input, name, complex if is_complex else float), source.spectrum.max()
    view.bypass_quantizers()
    if view.nonlinear and not source.given:
        raise GraphError(
            f"the spectrum after {quoted(view.nonlinear)}, which may be nonlinear, depends on more than the "
            "input's; pass samples as x, or choose earlier wires=",
            view.nonlinear,
        )
    mirrors = is_complex and complex_view(graph, input, name) is None
    if (
        not view.nonlinear
        and not mirrors
        and (found := copies(view, lane, source.spectrum / peak)) is not None
    ):
        return found
    samples = source.samples
    if len(samples) < len(graph.inputs):  # the other inputs are silent
        length = len(samples[0]) / view.source.rate
        samples = tuple(
            samples[0] if wire is view.source else np.zeros((math.ceil(length * wire.rate), *_lanes(wire)))
            for wire in view.net.inputs.values()
        )
    y = np.asarray(graph.run(*samples, output=name))
    points = 2 * math.ceil((len(source.spectrum) - 1) * view.rate(view.targets[name]) / 2)
    heights, f = _magnitudes(y.reshape(len(y), -1)[:, lane], points) / peak, input_grid(points)
    return [Copy("whole", f, heights), Copy("repeat", f - 1, heights), Copy("repeat", f + 1, heights)]


def _lanes(wire: Wire) -> tuple[int, ...]:
    return () if wire.shape.width is None else (wire.shape.width,)


def _panels(ax: Axes | Sequence[Axes] | None, count: int) -> Array:
    """Return one axes for each wire: those given, or parts of the one given, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(7, 0.5 + 1.25 * count), layout="constrained")
        return np.ravel(figure.subplots(count, squeeze=False))
    given = np.ravel(np.array(ax, object))
    if len(given) == count:
        return given
    if len(given) != 1 or (place := given[0].get_subplotspec()) is None:
        raise ValueError(f"ax must hold one axes for each of the {count} wires, but it has {len(given)}")
    rows = place.subgridspec(count, 1)
    given[0].set_subplotspec(rows[0])
    return np.array([given[0], *(given[0].figure.add_subplot(rows[k]) for k in range(1, count))], object)


def _draw(ax: Axes, curves: Sequence[Copy], rate: float, db: bool) -> None:
    """Draw the copies of each kind as one line, with frequencies times `rate`."""
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch
    from matplotlib.ticker import FuncFormatter

    peak = max((float(np.nanmax(copy.height)) for copy in curves), default=0.0) or 1.0
    faintest = peak * (10 ** (-_RANGE_DB / 20) if db else _VISIBLE)
    floor, top = (
        (float(level(np.array(faintest))), float(level(np.array(peak))) + 8) if db else (0, 1.12 * peak)
    )
    entries = []
    for kind, shade in _COLORS.items():
        own = [copy for copy in curves if copy.kind == kind and np.nanmax(copy.height) > faintest]
        if not own:
            continue
        traces = [_trace(copy, faintest, rate, db) for copy in own]
        line = np.concatenate([np.vstack([trace, [np.nan, np.nan]]) for trace in traces])
        ax.plot(*line.T, color=shade, linewidth=1.1, label=kind, zorder=2.2 if kind == "signal" else 2)
        areas = [
            np.vstack([[t[0, 0], floor], np.nan_to_num(t, nan=floor), [t[-1, 0], floor]]) for t in traces
        ]
        fill = (shade, (0.12 if kind == "repeat" else 0.3) * min(1, _FEW_COPIES / len(own)))
        hatch = {"image": "\\\\\\\\", "alias": "////"}.get(kind)  # so that they differ in print too
        style: dict[str, Any] = {"facecolor": fill, "edgecolor": (shade, 0.6), "hatch": hatch, "linewidth": 0}
        ax.add_collection(PolyCollection(areas, **style))
        entries.append((Patch(**style), kind))
    for side in -1, 1:  # veil what lies outside the wire's own band
        ax.axvspan(side * rate / 2, side * rate, color="white", alpha=0.55, linewidth=0, zorder=2.3)
    ax.vlines([-rate / 2, rate / 2], floor, top, color=FAINT, linewidth=0.7, linestyles="dashed", zorder=2.4)
    ax.set(xlim=(-rate, rate), ylim=(floor, top), xticks=np.linspace(-rate, rate, 9))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: short(float(f"{value:.4g}"))))
    ax.set_ylabel("dB" if db else "Magnitude")
    legend(ax, entries)


def _trace(copy: Copy, faintest: float, rate: float, db: bool) -> Array:
    """Return the points of a copy, without the stretches at either end that are too faint to see."""
    seen = np.flatnonzero(copy.height > faintest)
    part = slice(max(seen[0] - 1, 0), seen[-1] + 2)
    return np.column_stack([copy.f[part] * rate, level(copy.height[part]) if db else copy.height[part]])
