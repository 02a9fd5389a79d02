"""From a modulated bank's specification to its prototypes, or to what must be relaxed."""

from __future__ import annotations

import bisect
import functools
import math
from dataclasses import dataclass

import numpy as np

from blocks.model import Array, whole
from graphs.design._multirate.fidelity import checked_error
from graphs.design._multirate.lowpass import number
from graphs.design._multirate.prototype_search import Layout, Pair, Start, search
from graphs.design._multirate.prototype_space import attenuation_db, most_attenuation

_MOST_TAPS = 1 << 15
_MOST_HOPS = 512  # in a prototype; the search has about one unknown for each
_MOST_DB = 180.0  # of attenuation
_MOST_DEFAULT_DB = 90.0  # of attenuation, where none is asked for
_USELESS_DB = -10.0  # a design with a larger error is refused
_PLAIN = Start(tilt=0.2, shift=0.0, bump=1.12)  # linear phase if the delay allows, and bumps under 2 dB
_BOLD = Start(tilt=0.0, shift=0.3, bump=1.8)  # any phase, and bumps of up to 6 dB
_WORTH_DB = 1.0  # the bold design is taken only for a larger gain than this
_NEGLIGIBLE_DB = -120.0  # and not if the plain one is below this, and well below its own stop band
_GROWTH = 1.4  # from one length to the next, in the search for the shortest
_STALLED_DB = 3.0  # a smaller gain from one such step shows that the delay is the limit


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is asked of the factory called `bank`. `channels`, `hop` and `shared` are as in `Layout`."""

    bank: str
    channels: int
    hop: int
    shared: bool
    attenuation: float | None
    error: float | None
    delay: int | None
    linear_phase: bool = False

    @property
    def specified(self) -> bool:
        """Whether it has figures that only designed prototypes can meet."""
        return self.attenuation is not None or self.error is not None

    def delay_at(self, taps: int) -> int:
        return taps - 1 if self.delay is None else self.delay

    @property
    def most_taps(self) -> int:
        return min(_MOST_TAPS, _MOST_HOPS * self.hop)


def checked_delay(delay: int, bank: str, hop: int, longest: int | None = None) -> int:
    """A delay that a bank of this hop can have, if its longest path has `longest` samples."""
    delay = whole(delay, f"{bank} delay", 0)
    if delay < hop - 1:
        cure = "fewer channels" if bank == "pqmf" else "a smaller hop"
        raise ValueError(
            f"{bank} takes {hop} samples at a time, so its delay is at least {hop - 1}, not {delay}; "
            f"allow more delay, or use {cure}"
        )
    if longest is not None and delay > longest:
        raise ValueError(
            f"filters this short cannot hold a delay of {delay}, but {longest} at most; "
            "use more taps, or put a Delay after the bank"
        )
    return delay


def designed_pair(request: Request, taps: int | None, usual_taps: int) -> Pair:
    """Prototypes of `taps` taps; without those, the shortest that reach the error, or the usual length."""
    bank, hop, error = request.bank, request.hop, checked_error(request.error)
    if hop >= request.channels:
        raise ValueError(
            f"at hop {hop} the stop band would start within each of the {request.channels} channels, and "
            "the input between them would be lost; use a smaller hop, such as half that number"
        )
    if request.delay is not None:
        checked_delay(request.delay, bank, hop)
        taps = request.delay + 1 if request.linear_phase and taps is None else taps
    attenuation = request.attenuation
    if attenuation is not None:
        attenuation = number(attenuation, f"{bank} attenuation (in dB)", 1, _MOST_DB)
    elif error is not None:
        attenuation = min(-error, _MOST_DB)
    if taps is None and error is not None and attenuation is not None:
        return _shortest(request, attenuation, error)
    taps = usual_taps if taps is None else whole(taps, f"the taps of a designed {bank}", 2, request.most_taps)
    return _of_length(request, taps, attenuation, error)


def described(prototype: Array, role: str, hop: int) -> str:
    """A sentence on what a design achieved and what it gave up, for the `steps` of its graph."""
    gains = abs(np.fft.rfft(prototype, 16 * len(prototype)))
    symmetric = np.allclose(prototype, prototype[::-1], rtol=0, atol=1e-8 * abs(prototype).max())
    return (
        f"the {role} prototype has {len(prototype)} taps and {'linear' if symmetric else 'nonlinear'} phase, "
        f"peaks {20 * math.log10(gains.max() / gains[0]):.1f} dB above its dc gain, and is "
        f"{attenuation_db(prototype, hop):.1f} dB below that gain from 1/{2 * hop} cycles per sample up"
    )


def _of_length(request: Request, taps: int, attenuation: float | None, error: float | None) -> Pair:
    bank, hop = request.bank, request.hop
    if taps < hop:
        raise ValueError(f"a prototype of {taps} taps skips input at hop {hop}; use more taps")
    delay = checked_delay(request.delay_at(taps), bank, hop, 2 * taps - 1 - hop)
    if request.linear_phase and delay != taps - 1:
        raise ValueError(
            f"with linear phase, {taps} taps have a delay of {taps - 1}; leave out one of the two"
        )
    if attenuation is None:  # half of what is possible leaves the other half for a small error
        attenuation = min(most_attenuation(min(taps, (taps + delay + 1) // 2), hop) / 2, _MOST_DEFAULT_DB)
    if attenuation > (most := most_attenuation(taps, hop)):
        raise ValueError(
            f"no prototype of {taps} taps is {attenuation:g} dB down from 1/{2 * hop} cycles per sample: "
            f"{most:.1f} dB is the limit, and a {bank} that reconstructs stays well short of it. Lower "
            f"attenuation, or use well over {_fewest_taps(request, attenuation)} taps; error= in place of "
            "a length finds how many"
        )
    allowed = _USELESS_DB if error is None else error
    pair = _best(request, taps, attenuation, allowed)
    if not pair.reaches(allowed):
        cures = ["lower attenuation", "use more taps"]
        if delay < taps - 1:
            cures.append("allow more delay")
        if error is not None:
            cures.append("allow a larger error")
        raise ValueError(
            f"a {bank} of {taps} taps with {attenuation:.4g} dB of attenuation and a delay of {delay} would "
            f"have an error of about {round(pair.expected_db)} dB; {', or '.join(cures)}"
        )
    return pair


def _fewest_taps(request: Request, attenuation: float) -> int:
    """The length below which no filter at all has that attenuation."""
    lengths = range(1, 1 << 30)
    return lengths[bisect.bisect(lengths, attenuation, key=lambda taps: most_attenuation(taps, request.hop))]


def _layout(request: Request, taps: int) -> Layout:
    return Layout(taps, request.channels, request.hop, request.delay_at(taps), request.shared)


def _starts(request: Request) -> list[Start]:
    symmetric = request.linear_phase or (request.shared and request.delay is None)
    return [_PLAIN] if symmetric else [_PLAIN, _BOLD]


def _best(request: Request, taps: int, attenuation: float, error: float) -> Pair:
    """The plain design, unless the bold one is worth its bumps and its phase."""
    layout = _layout(request, taps)
    plain = search(layout, attenuation, _PLAIN, error, hasty=False)
    if _BOLD not in _starts(request) or plain.reaches(min(_NEGLIGIBLE_DB, -attenuation - 30, error)):
        return plain
    to_beat = plain.error_db - _WORTH_DB if plain.reaches(error) else error
    bold = search(layout, attenuation, _BOLD, error, hasty=False)
    if bold.reaches(to_beat):
        return bold
    return plain if plain.reaches(error) else min(plain, bold, key=lambda pair: pair.expected_db)


def _shortest(request: Request, attenuation: float, error: float) -> Pair:
    """Lengthen the prototypes until they reach the error, and then bisect."""
    hop, starts = request.hop, _starts(request)

    @functools.cache
    def attempt(taps: int) -> Pair:
        missed = []
        for start in starts:
            pair = search(_layout(request, taps), attenuation, start, error, hasty=True)
            if pair.reaches(error):
                # Once a later start has done what an earlier one could not, that one is not tried again.
                del starts[: starts.index(start)]
                return pair
            missed.append(pair)
        return min(missed, key=lambda pair: pair.expected_db)

    def reaches(taps: int) -> bool:
        return attempt(taps).reaches(error)

    holds_delay = math.ceil(((request.delay or 0) + 1 + hop) / 2)
    least = max(_fewest_taps(request, attenuation), holds_delay, hop, 2)
    # `short` taps are known to be too few, and `long` is the length on trial.
    short, long, before = least - 1, least, math.inf
    while long > request.most_taps or not reaches(long):
        now = attempt(long).expected_db if long < request.most_taps else math.inf
        ample = request.delay is not None and long > 2 * max(request.delay, least)
        stalled = ample and now > before - _STALLED_DB
        if stalled or long >= request.most_taps:
            within = f"with a delay of {request.delay}" if stalled else f"of up to {request.most_taps:,} taps"
            raise ValueError(
                f"no {request.bank} {within} was found that reaches an error of {error:g} dB at "
                f"{attenuation:g} dB of attenuation; lower attenuation, allow a larger error, or "
                + ("allow more delay" if stalled else "use a smaller hop")
            )
        short, long, before = long, min(math.ceil(_GROWTH * long), request.most_taps), now
    # Odd and even lengths can differ by many dB, so each kind is bisected on its own.
    while True:
        lengths = range(long, short, -2)[::-1]
        long = lengths[bisect.bisect_left(lengths, True, hi=len(lengths) - 1, key=reaches)]
        if long == least or not reaches(long - 1):
            break
        short, long = max(least - 1, long - 2 * hop), long - 1
    return attempt(long)
