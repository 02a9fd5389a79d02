"""Names with mathematics between dollar signs, set by matplotlib's mathtext."""

from __future__ import annotations

import functools
import re

FORMULA = re.compile(r"(?<!\\)\$(.+?)(?<!\\)\$")
_UNCHECKED = re.compile(r"\\text\s*\{[^}]*[\\^]")  # mathtext passes over this, but TeX would act on it
_SIZE = 100
_LONGEST = 500


class Math(str):
    """Text that holds mathematics."""


def marked(text: str) -> str:
    """The text as `Math` if it holds any, which must then be fit to set."""
    if not FORMULA.search(text) or len(re.findall(r"(?<!\\)\$", text)) % 2:
        return text
    try:
        if len(text) > _LONGEST or _UNCHECKED.search(text):
            raise ValueError(f"it must have at most {_LONGEST} characters, and only plain words in \\text")
        outlines(text)
    except (ValueError, RecursionError) as error:
        reason = str(error).strip().rpartition("\n")[2].partition("Exception: ")
        raise ValueError(
            f"the name {text!r:.80} cannot be set as mathematics: {reason[2] or reason[0]}"
        ) from None
    return Math(text)


@functools.lru_cache(1024)
def outlines(text: str) -> tuple[list[tuple[float, float]], float, float]:
    """One polygon round all the glyphs, centered, with y running down, and its width and height, in ems."""
    import numpy as np
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import TextPath

    font = FontProperties(family="DejaVu Serif", math_fontfamily="dejavuserif")
    rings, bottom = [], 0.0
    for line in filter(str.strip, text.split("\n")):
        path = TextPath((0, 0), line, _SIZE, font, usetex=False)
        found = [np.asarray(ring) * (1, -1) / _SIZE for ring in path.to_polygons()]
        low, high = (
            pick(np.concatenate([*found, [(0, -0.78), (0, 0.22)]]), axis=0) for pick in (np.min, np.max)
        )
        rings += [ring + (-(low[0] + high[0]) / 2, bottom - low[1]) for ring in found]  # noqa: RUF005
        bottom += high[1] - low[1]
    # From each ring it returns to the first by the way it came, which encloses nothing.
    points = np.concatenate([part for ring in rings for part in (ring, rings[0][:1])] or [np.zeros((1, 2))])
    return (
        [(x, y - bottom / 2) for x, y in points.tolist()],
        2 * float(np.abs(points[:, 0]).max()),
        float(bottom),
    )
