"""What a report says. Each part stands alone, so one that cannot be worked out gives its reason instead."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np

import flow
from bandflow._report.channels import channels_section, synthesis_responses
from bandflow._report.page import attempt, box, element, folded, page, picture, table
from blocks.model import sample_rate
from flow import Graph, GraphError, Stream, plot
from flow.io import Outputs
from graphs import Bank

_WIDE, _HALF = (11, 3.6), (5.6, 3.4)
_SYNTHESIS = "Synthesis responses"
_SWEEP = 1 << 14  # samples, at least
_SWEEP_VALUES = 1 << 24  # of all channels together, at most


def write_report(
    subject: Bank | Graph, path: str | os.PathLike[str], *, title: str, fs: float | None = None
) -> None:
    """Write the diagram, rates, verdicts, channels, plots, cost and schedule as one HTML file.

    `fs` is the input's sample rate in hertz. The page needs no other file and holds no script.
    """
    rate = 1.0 if fs is None else sample_rate(fs, "the sample rate")
    with Outputs() as outputs:
        temporary = outputs.reserve(path)
        report = _Report(subject, rate)
        sections = {"Diagram": report.each(_diagram)}
        if report.refusal is None:
            sections |= {
                "Rates": report.each(report.rates),
                "Verdicts": report.verdicts(),
                **({"Channels": attempt(report.channels)} if report.has_channels else {}),
                "Plots": report.plots(),
                "Cost": report.each(report.cost),
                "Schedule": report.each(report.schedule),
            }
        else:
            absent = box("Not available: the graph is refused, for the reason under Verdicts.")
            sections |= dict.fromkeys(("Rates", "Verdicts", "Plots", "Cost", "Schedule"), absent)
            sections["Verdicts"] = box(f"Refused\n{report.refusal}", False)
        about = [report.main.name or "", "" if fs is None else f"input at {rate:,.10g} Hz"]
        subtitle = ", ".join(part for part in about if part and part != title)
        temporary.write_text(page(title, subtitle, sections), "utf-8", "backslashreplace")


def _diagram(graph: Graph) -> str:
    return f'<div class="diagram">{graph.draw().svg}</div>'


class _Report:
    def __init__(self, subject: Bank | Graph, fs: float) -> None:
        self.fs = fs
        self.bank = subject if isinstance(subject, Bank) else None
        self.main = subject.analysis if isinstance(subject, Bank) else Graph.of(subject)
        self.parts = {"": self.main}
        if self.bank is not None and self.bank.synthesis is not None:
            self.parts = {"Analysis": self.main, "Synthesis": self.bank.synthesis}
        self.streams: dict[Graph, Stream] = {}
        self.refusal: GraphError | None = None
        self.whole: Graph | None = None  # the graph that might reconstruct
        try:
            self._compile()
        except GraphError as error:
            self.refusal = error
        self.is_wired = self.bank is None and self.refusal is None and flow.is_round_trip(self.main)
        self.has_channels = self.is_wired or self.bank is not None

    @cached_property
    def halves(self) -> Bank | None:
        """The bank that was given, or the one that a wired round trip is, if it can be cut."""
        if self.is_wired:
            with contextlib.suppress(GraphError):  # whose reason `channels` gives
                return Bank(*flow.cut_round_trip(self.main))
        return self.bank

    def channels(self) -> str:
        bank = self.halves or Bank(*flow.cut_round_trip(self.main))
        cut = "; ".join(bank.analysis.steps)
        found = element("p", f"The graph was {cut}.") if self.is_wired else ""
        return found + channels_section(bank)

    def _compile(self) -> None:
        try:
            stream = self.main.compile()
        except GraphError:  # it may need complex input
            stream = self.main.compile(complex)
        self.streams[self.main], self.dtype = stream, stream.inputs[0].dtype
        x, y = stream.inputs[0], stream.outputs[0]
        if self.bank is not None and self.bank.synthesis is not None:
            self.whole = self.bank.round_trip
            self.whole.validate()
            self.streams[self.bank.synthesis] = self.bank.synthesis.compile([p.dtype for p in stream.outputs])
        elif len(stream.inputs) == len(stream.outputs) == 1 and (x.rate, x.width) == (y.rate, y.width):
            self.whole = self.main

    def each(self, make: Callable[[Graph], str]) -> str:
        """One piece for the graph, or one each for analysis and synthesis."""
        return "\n".join(
            element("h3", name) * bool(name) + attempt(partial(make, graph))
            for name, graph in self.parts.items()
        )

    def _scale(self, graph: Graph) -> Fraction:
        """What turns the rates of a part into multiples of the main input's."""
        main, first = self.streams[self.main], self.streams[graph].inputs[0]
        return (first if graph is self.main else main.outputs[0]).rate / main.inputs[0].rate / first.rate

    def rates(self, graph: Graph) -> str:
        stream, rows = self.streams[graph], []
        for side, ports in ("input", stream.inputs), ("output", stream.outputs):
            for port in ports:
                rate = port.rate * self._scale(graph)
                hertz = f" ({float(rate) * self.fs:,.8g} Hz)" * (self.fs != 1)
                kind = "complex" if port.dtype.kind == "c" else "real"
                rows.append((side, port.name, f"{rate}{hertz}", port.width or "scalar", kind))
        return table(("Port", "Name", "Rate", "Lanes", "Samples"), rows)

    def verdicts(self) -> str:
        def judged(check: Callable[[], Any]) -> str:
            result = check()
            return box(result, bool(result))

        parts = [box("Valid: the rates agree and every loop has a delay", True)]
        parts.append(
            attempt(lambda: judged(lambda: flow.stability(self.whole or self.main)), "No stability verdict")
        )
        if self.whole is not None:
            check = partial(flow.check_reconstruction, self.whole, dtype=self.dtype)
            parts.append(attempt(partial(judged, check), "No reconstruction verdict"))
        else:
            why = (
                "there is no synthesis" if self.bank else "the outputs do not have the input's rate and shape"
            )
            parts.append(box(f"No reconstruction verdict: {why}."))
        if self.bank is not None and self.bank.note:
            parts.append(box(f"Note: {self.bank.note}"))
        return "\n".join(parts)

    def plots(self) -> str:
        front = self.main if self.halves is None else self.halves.analysis
        stream = self.streams.get(front) or front.compile(self.dtype)
        source = flow.signal_inputs(front, dtype=self.dtype)[0]
        options: dict[str, Any] = {"fs": self.fs, "dtype": self.dtype, "input": source}
        lanes = sum(port.width or 1 for port in stream.outputs)
        plots: dict[str, Callable[[Any], object]] = {
            "Channel responses" if lanes > 1 else "Response": partial(plot.responses, front, **options)
        }
        if self.halves is not None and self.halves.synthesis is not None:
            plots[_SYNTHESIS] = partial(synthesis_responses, self.halves, fs=self.fs)
        if self.whole is not None and (
            self.whole is not self.main or flow.period(self.main, dtype=self.dtype) > 1
        ):
            plots["Distortion and aliasing"] = partial(plot.distortion, self.whole, **options)
            plots["Distortion in detail"] = partial(plot.distortion, self.whole, aliases=False, **options)
        plots["Impulse response"] = partial(plot.impulse_response, front, **options)
        plots["Group delay"] = partial(plot.group_delay, front, **options)
        plots["Poles and zeros"] = partial(plot.poles_zeros, front, fs=self.fs, input=source)
        if lanes > 1 and source == stream.inputs[0].name and stream.inputs[0].width is None:
            plots["Output for a sweep and a click"] = partial(self._sweep, front, stream)

        cells, absent = [], dict[str, list[str]]()
        for k, (name, draw) in enumerate(plots.items()):
            try:
                wide = k == 0 or name == _SYNTHESIS
                image = picture(draw, name, _WIDE if wide else _HALF)
                cells.append(f'<div class="{"wide" if wide else "half"}">{element("h3", name)}{image}</div>')
            except (ValueError, MemoryError) as error:
                absent.setdefault(str(error), []).append(name.lower())
        reasons = [box(f"Not plotted: {'; '.join(names)}.\nReason: {why}") for why, names in absent.items()]
        if len(stream.inputs) > 1:
            reasons.insert(0, box(f"Seen from the input '{source}', with the others at zero."))
        return "\n".join([*reasons, '<div class="plots">', *cells, "</div>"])

    def _sweep(self, graph: Graph, stream: Stream, ax: Any) -> None:
        rates = [float(port.rate / stream.inputs[0].rate) for port in stream.outputs]
        values = sum(rate * (port.width or 1) for rate, port in zip(rates, stream.outputs, strict=True))
        length = math.ceil(min(max(_SWEEP, 128 / min(rates)), _SWEEP_VALUES / values))
        x = np.cos(np.pi / 2 * np.arange(length) ** 2 / length)
        x[length // 4] += 10
        first, *rest = stream.inputs
        signals = x.astype(self.dtype), *(_silence(port, 2 * length / first.rate) for port in rest)
        # A bank's own centers may be in other units than this page's, so only its graph is used.
        plot.time_frequency(graph, signals if rest else signals[0], ax, self.fs)

    def cost(self, graph: Graph) -> str:
        found = flow.cost(graph, dtype=self.streams[graph].inputs[0].dtype)
        scale = float(self.streams[graph].inputs[0].rate * self._scale(graph))
        blocks = sorted(found.blocks.items(), key=lambda item: -item[1].multiplies - item[1].additions)
        total, *rows = (
            (name, f"{c.multiplies * scale:.6g}", f"{c.additions * scale:.6g}", f"{c.delays:,}")
            for name, c in [("", found), *blocks]
            if c is found or c.multiplies or c.additions or c.delays
        )
        summary = "As drawn, per input sample: real multiplications {1}, additions {2}. Stored values: {3}."
        left = f" Not counted: {', '.join(found.uncounted)}." * bool(found.uncounted)
        detail = folded("By block", table(("Block", "Multiplications", "Additions", "Stored values"), rows))
        return element("p", summary.format(*total) + left) + detail * bool(rows)

    def schedule(self, graph: Graph) -> str:
        steps = self.streams[graph].schedule.steps
        rows = [
            (k, s.kernel, s.rate * self._scale(graph), _some(s.blocks), _some(s.reads), _some(s.writes))
            for k, s in enumerate(steps, 1)
        ]
        header = "Step", "Kernel", "Rate", "Blocks", "Reads", "Writes"
        return table(header, rows) if rows else element("p", "Nothing has to be computed.")


def _silence(port: Any, time: Fraction) -> Any:
    return np.zeros((math.ceil(time * port.rate), *filter(None, [port.width])), port.dtype)


def _some(names: tuple[str, ...]) -> str:
    return ", ".join(names[:6]) + f" and {len(names) - 6:,} more" * (len(names) > 6)
