"""The options that several commands share."""

from __future__ import annotations

import re
from fractions import Fraction
from typing import Annotated, NamedTuple

import typer


class Reading(NamedTuple):
    """How to read a recording, where its file does not say."""

    format: str | None = None
    rate: Fraction | None = None
    channels: int | None = None
    precision: str | None = None
    iq: bool | None = None


class Writing(NamedTuple):
    """How to write recordings."""

    format: str | None = None
    encoding: str | None = None
    force: bool = False
    strict: bool = False


def hertz(text: str | None, option: str = "--rate") -> Fraction | None:
    """A sample rate such as "48000", "44.1k", "2.4e6" or "2 MHz"."""
    if text is None:
        return None
    match = re.fullmatch(r"(\d{1,15}(?:\.\d{0,15})?(?:[eE][-+]?\d)?) ?([kKMG]?)(?:Hz)?", text.strip())
    if not match or not Fraction(match[1]):
        raise ValueError(
            f"{option} must be a positive number of hertz, such as 48000, 44.1k or 2.4M, not {text!r}"
        )
    return Fraction(match[1]) * {"": 1, "K": 10**3, "M": 10**6, "G": 10**9}[match[2].upper()]


_IN, _OUT, _WORDS = "Reading", "Writing", "Fixed point"

GraphText = Annotated[
    str, typer.Argument(metavar="GRAPH", help="A bank such as 'pqmf(8)', file.py:name, or a saved graph.")
]
Parameters = Annotated[
    list[str] | None,
    typer.Option("--param", "-p", metavar="NAME=VALUE", help="A parameter of GRAPH; repeatable."),
]
Part = Annotated[str | None, typer.Option(help="Of a bank: analysis, synthesis or round-trip.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Edges = Annotated[
    str, typer.Option(help="What lies beyond the ends: zero, edge, symmetric, reflect or wrap.")
]
Align = Annotated[
    bool, typer.Option("--align/--no-align", help="Take the graph's delay out, and bring its tail in.")
]
Delay = Annotated[
    float | None,
    typer.Option(min=0, metavar="FRAMES", help="Align by this delay in place of the graph's own."),
]
Workers = Annotated[int | None, typer.Option(min=1, help="Share the work between Dask processes.")]
Scheduler = Annotated[str | None, typer.Option(help="Or use the Dask cluster at this address.")]
InputFormat = Annotated[
    str | None,
    typer.Option(help="Type of bare samples: cu8, ci8, ci16, cf32, i16, f32, ...", rich_help_panel=_IN),
]
Rate = Annotated[
    str | None, typer.Option(help="Input sample rate, such as 48000 or 2.4M.", rich_help_panel=_IN)
]
Channels = Annotated[int | None, typer.Option(min=1, help="Channels in bare samples.", rich_help_panel=_IN)]
Precision = Annotated[str | None, typer.Option(help="Compute in single or double.", rich_help_panel=_IN)]
Iq = Annotated[
    bool | None,
    typer.Option(
        "--iq/--no-iq",
        help="Whether two audio channels are I and Q, in reading and in writing.",
        show_default=False,
        rich_help_panel=_IN,
    ),
]
OutputFormat = Annotated[
    str | None,
    typer.Option(help="wav, flac, npy, sigmf-meta, cf32, ..., in place of a suffix.", rich_help_panel=_OUT),
]
Encoding = Annotated[
    str | None,
    typer.Option(help="PCM_16, PCM_24, FLOAT, ... for audio; else f32, i16, ...", rich_help_panel=_OUT),
]
Force = Annotated[bool, typer.Option("--force", help="Allow writing over the input.", rich_help_panel=_OUT)]
Strict = Annotated[
    bool,
    typer.Option(
        "--strict", help="Fail, writing nothing, on clipping or any other warning.", rich_help_panel=_OUT
    ),
]
Snr = Annotated[
    float | None,
    typer.Option(metavar="DB", help="Go to integers that reach this ratio.", rich_help_panel=_WORDS),
]
Bits = Annotated[
    int | None, typer.Option(help="Go to integers, in words of this length.", rich_help_panel=_WORDS)
]
InputBits = Annotated[
    int | None, typer.Option(min=2, help="The input's word length; by default 16.", rich_help_panel=_WORDS)
]
TypicalSignal = Annotated[
    list[str] | None,
    typer.Option("--signal", metavar="FILE", help="A typical recording per input.", rich_help_panel=_WORDS),
]
