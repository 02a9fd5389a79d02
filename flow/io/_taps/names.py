"""What the name of a variable, column or row says about its numbers."""

from __future__ import annotations

import re

_TAPS = re.compile(r"(?:fir|filter)?(?:h|hn|b|num|numerator|taps?|coef[a-z]*|ir|impulse(?:response)?)\d*")
_SETTING = re.compile(
    r"fs|sr|fs(?:hz|in|out)|(?:sampl(?:e|ing))?(?:rate|freq(?:s|uency|uencies)?)(?:k?hz)?|hz|f?cutoffs?(?:hz)?"
    r"|(?:pass|stop|transition)?band(?:s|width|edges?)?|edges|[fwa](?:pass|stop)\d?|fc\d?|w[pns]|desired"
    r"|ripple(?:db)?|atten(?:uation)?(?:db)?|gain(?:db)?|preamp|scale|beta|bits|width|radix|version|channels"
    r"|(?:filter|response)?(?:order|len(?:gth)?|size)|n(?:um(?:berof)?)?(?:taps|coef[a-z]*)|count|[bnd]l"
    r"|n|t|time|(?:peak)?index|shape|(?:decimation|interpolation)(?:factor)?|factor|(?:group)?delay|date"
    r"|channel|id|type|q|shift|(?:frac(?:tion(?:al)?)?|word|coef[a-z]*?)(?:bits|length|width)|alpha|rolloff"
)
_INDEX = re.compile(r"[nik]|tap|(?:tap|sample|coef[a-z]*?)?(?:index|indices|idx|n[or]|number)|lag|row")
_INDEXED = re.compile(r"(\D*?)[ _]*+[\[({]?\s*+(-?\d{1,9})\s*+[\])}]?[ :=]*+")


def _plain(name: str) -> str:
    """The last part of a path such as "design.Sample_Rate (Hz)", in bare lower-case letters and digits."""
    return re.sub(r"\(.*|[\W_]", "", name[-200:].rstrip(".").rpartition(".")[2].lower())


def names_taps(name: str) -> bool:
    """Whether this is a usual name for a filter's taps."""
    return bool(_TAPS.fullmatch(_plain(name)))


def names_setting(name: str) -> bool:
    """Whether this is a usual name for something saved beside the taps, such as the sample rate."""
    return bool(_SETTING.fullmatch(_plain(name)))


def names_frequency(name: str) -> bool:
    """Whether this is a usual name for the first column of a frequency response."""
    return bool(re.fullmatch(r"freq(?:s|uency|uencies)?(?:k?hz)?|f|hz", _plain(name)))


def names_index(name: str) -> bool:
    """Whether this is a usual name for a count of the taps, 0, 1, 2, ..."""
    return bool(_INDEX.fullmatch(_plain(name)) or name.strip() == "#")


def indexed(label: str) -> tuple[str, int] | None:
    """The stem and number of a label such as "h3", "b[3]" or "Tap 3"."""
    match = _INDEXED.fullmatch(label) if len(label) < 80 else None
    return (match[1].lower(), int(match[2])) if match else None
