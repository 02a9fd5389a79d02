"""The findings that a user of floating point should be warned of, in words."""

from __future__ import annotations

from collections.abc import Iterable

from flow._ir.findings import Finding, Kind

_SHORT_OUTPUT = (
    "output '{output}' cannot hold the largest words from '{block}': they have {bits} bits, "
    "and are exact only up to {most}; "
)

_WARNINGS: dict[Kind, str | None] = {
    Kind.OUTPUT_NEEDS_DOUBLE: _SHORT_OUTPUT + "compile for float64",
    Kind.OUTPUT_TOO_LONG: _SHORT_OUTPUT + "round them to 54 bits or fewer before the output",
    Kind.TOO_LONG: "'{block}' works on words too long for it to be exact, and rounds them to 53 bits; "
    "shorten the words or the coefficients, or put a Quantizer straight after each sum of words",
    Kind.TUNABLE_TOO_LONG: "'{block}' is tunable, so it rounds words of {bits} bits to 53; "
    "shorten the words or the coefficients, or leave it out of tunable= and retune it with no ramp",
    Kind.DRIFT: "the integrators in {integrators} rely on the comb in '{block}' to cancel them, so in "
    "floating point the output will drift; use graphs.cic, "
    "or put Quantizer(..., overflow='wrap') after each sum",
    # Floating point does these as well as it does anything.
    Kind.NOT_WORDS: None,
    Kind.UNROUNDED_LOOP: None,
    Kind.OTHER_SCALE: None,
    Kind.OTHER_UNIT: None,
    Kind.UNLIMITED: None,
}


def warnings_for(findings: Iterable[Finding]) -> list[str]:
    """The text of each warning, once."""
    texts = (finding.worded(form) for finding in findings if (form := _WARNINGS[finding.kind]))
    return list(dict.fromkeys(texts))
