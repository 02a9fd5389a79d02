"""What a report says of a bank's channels: their taps, the polyphase matrices and the properties."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

import flow
from bandflow._report.page import attempt, box, element, folded, table
from blocks import FIR
from blocks.model import Array
from flow import Graph, plot
from graphs import Bank

_MOST_TAPS_SHOWN = 64  # of one filter
_MOST_TAPS_UNFOLDED = 160  # of all the filters in a table
_MOST_ENTRIES, _MOST_TERMS, _MOST_STATES = 64, 256, 6  # of a polyphase matrix that is written out
_MOST_ENTRIES_JUDGED, _MOST_ENTRIES_BOUNDED = 1 << 12, 1 << 8  # of one whose tests take only seconds
_MOST_TAPS_PLOTTED = 1 << 18
_MOST_CURVES_NAMED = 32
_LONGEST_FRACTION = 4096  # a larger denominator comes from a decimal, and is shown as one
_SUBSCRIPT = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def channels_section(bank: Bank) -> str:
    """Return the markup about the channels. A part that cannot be worked out gives its reason."""
    parts: dict[str, Callable[[], str]] = {
        "Properties": partial(_properties, bank),
        "Analysis filters": lambda: _taps("H", bank.analysis_filters, bank),
    }
    if bank.synthesis is not None:
        parts["Synthesis filters"] = lambda: _taps("F", bank.synthesis_filters, bank)
    parts["E(z), the polyphase matrix of the analysis"] = partial(_polyphase, bank, bank.analysis, 1)
    if bank.synthesis is not None:
        parts["R(z), that of the synthesis"] = partial(_polyphase, bank, bank.synthesis, 2)
    return "\n".join(element("h3", name) + attempt(make) for name, make in parts.items())


def _name(letter: str, channel: int) -> str:
    return letter + str(channel).translate(_SUBSCRIPT)


def _properties(bank: Bank) -> str:
    entries = len(bank.factors) * max(bank.factors)

    def judged(test: Callable[[Any], Any], value: str, most: int = _MOST_ENTRIES_JUDGED) -> str:
        if entries > most:
            return f"left out for a bank this large; flow.{test.__name__} gives it"
        found = test(bank)
        if isinstance(found, flow.FrameBounds):
            return f"{found.lower:.6g} and {found.upper:.6g}"
        return f"yes, {value} {_numbers(np.ravel(found.value))}" if found else f"no (error {found.error:.2g})"

    rows: dict[str, Callable[[], str]] = {
        "Channels": lambda: f"{len(bank.factors):,}",
        "Decimated by": lambda: ", ".join(map(str, dict.fromkeys(bank.factors))),
        "Paraunitary": partial(judged, flow.is_paraunitary, "with the constant"),
        "Power complementary": partial(judged, flow.is_power_complementary, "with the sum"),
        "Linear phase": partial(judged, flow.is_linear_phase, "with the delays"),
        "Frame bounds": partial(judged, flow.frame_bounds, "", _MOST_ENTRIES_BOUNDED),
        "Coding gain": lambda: f"{flow.coding_gain(bank):.3f} dB, for a correlation of 0.95",
    }
    answers = [(name, attempt(make, "not available", str)) for name, make in rows.items()]
    return table(("Property", "Of the analysis"), answers)


def _numbers(values: Array) -> str:
    """Return the first few of some numbers, with zeros for what is only rounding."""
    floor = 1e-14 * abs(values).max()
    real, imaginary = (np.where(abs(part) > floor, part, 0.0) for part in (values.real, values.imag))
    pairs = list(zip(real, imaginary, strict=True))[:_MOST_TAPS_SHOWN]
    shown = ", ".join(f"{a:.7g}{b:+.7g}j" if b else f"{a:.7g}" for a, b in pairs)
    return shown + (f", … ({len(values):,} in all)" if len(values) > len(pairs) else "")


def _taps(letter: str, filters: Sequence[Array], bank: Bank) -> str:
    pairs = enumerate(zip(filters, bank.factors, strict=True))
    rows = [(_name(letter, k), factor, _numbers(taps)) for k, (taps, factor) in pairs]
    markup = table(("Filter", "Factor", "Taps"), rows)
    return markup if sum(map(len, filters)) <= _MOST_TAPS_UNFOLDED else folded("Taps", markup)


def _polyphase(bank: Bank, half: Graph, kind: int) -> str:
    """Return the polyphase matrix of type I or II as a table of formulas, if it is small."""
    phases = flow.period(bank.analysis)
    rows = int(sum(Fraction(phases, factor) for factor in bank.factors))
    if rows * phases > _MOST_ENTRIES:
        return box(f"Left out: it has {rows:,} × {phases:,} entries. flow.algebra.polyphase_matrix gives it.")
    filters = bank.analysis_filters if kind == 1 else bank.synthesis_filters
    # A recursive filter has many taps, yet its formula is short if it stores few values.
    if sum(map(len, filters)) > _MOST_TERMS and flow.cost(half).delays > _MOST_STATES:
        return box("Left out: its entries are long. flow.algebra.polyphase_matrix gives it.")
    matrix = flow.algebra.polyphase_matrix(half, kind=kind)
    cells = [[_formula(entry) for entry in row] for row in matrix.tolist()]
    return f'<div class="matrix">{table((), cells)}</div>'


def _formula(entry: Any) -> str:
    """Return a formula as a line of print, such as 3/4 − 1/8·z⁻¹."""

    def fraction(match: re.Match[str]) -> str:
        above, below = map(int, match.groups())
        return match[0] if below <= _LONGEST_FRACTION else f"{above / below:.7g}"

    text = re.sub(r"\*\*\((-?\d+)\)", lambda match: match[1].translate(_SUPERSCRIPT), str(entry))
    text = re.sub(r"(?<![\d.])(\d+)/(\d+)", fraction, text)
    text = re.sub(r"\d+\.\d+(e[-+]?\d+)?", lambda match: f"{float(match[0]):.7g}", text)
    text = re.sub(r"sqrt\((\d+)\)", r"√\1", text)
    return re.sub(r"\bI\b", "j", text).replace("sqrt", "√").replace("*", "·").replace("-", "−")


def synthesis_responses(bank: Bank, ax: Any, *, fs: float) -> None:
    """Plot the magnitude of each synthesis filter."""
    filters = bank.synthesis_filters
    if any(factor.denominator > 1 for factor in bank.factors):
        raise ValueError("the synthesis filters of a bank with fractional factors run at several rates")
    length = max(map(len, filters))
    if length * len(filters) > _MOST_TAPS_PLOTTED:
        raise ValueError(f"the synthesis has {len(filters):,} filters of up to {length:,} taps, too many")
    graph = Graph()
    x = graph.input("x")
    if len(filters) > _MOST_CURVES_NAMED:
        graph.output("F", x >> FIR(np.array([np.pad(taps, (0, length - len(taps))) for taps in filters])))
    else:
        for k, taps in enumerate(filters):
            graph.output(_name("F", k), x >> FIR(taps))
    plot.responses(graph, ax, fs, total=None)
