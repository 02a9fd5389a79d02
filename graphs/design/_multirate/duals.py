"""The synthesis prototype of a DFT bank whose analysis prototype is given."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from blocks.model import Array
from graphs.design._multirate.fidelity import of_prototypes, overlapped

_MOST_WORK = 2e8  # operations allowed for a least-squares design
_DAMPINGS = (1, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-5, 1e-7, 1e-13)
_WIDEST = 4.0  # the most channels that a plain low-pass may span
_SLACK_DB = 2.0  # what a fit that leaks less may lose to the best Kaiser low-pass
_LOUDEST = 4.0  # the norm that a fit may have, over that of the matched filter


def _leak(taps: Array, edge: float) -> float:
    """The share of the energy beyond ±`edge` cycles per sample."""
    power = abs(np.fft.fft(taps, 4 << len(taps).bit_length())) ** 2
    return float(power[abs(np.fft.fftfreq(len(power))) > edge].sum() / (power.sum() or 1))


class _Duals:
    """Synthesis prototypes as long as p, for one delay."""

    def __init__(self, p: Array, channels: int, hop: int, delay: int) -> None:
        self.p, self.channels, self.hop, self.delay = p, channels, hop, delay
        partner = delay - np.arange(len(p))
        self.mirrored = p[partner % len(p)] * ((partner >= 0) & (partner < len(p)))
        # A symmetric low-pass has to be centered where p leaves the rest of the delay.
        late = len(p) - 1 if delay == len(p) - 1 else 2 * (delay - int(np.argmax(abs(p))))
        late = min(max(late, 0), 2 * len(p) - 2)
        self.span = range(max(0, late - len(p) + 1), min(len(p), late + 1))

    def scaled(self, q: Array) -> Array:
        gain = self.channels * (q @ self.mirrored) / self.hop
        return np.asarray(q / gain if gain else q)

    def error_db(self, q: Array) -> float:
        return of_prototypes(self.p, q, self.channels, self.hop, self.delay).error_db

    def lowpass(self, width: float, window: Array) -> Array:
        """A windowed sinc that is `width` channels wide."""
        n = np.arange(len(window)) - (len(window) - 1) / 2
        edges = self.span.start, len(self.p) - self.span.stop
        return self.scaled(np.pad(np.sinc(n * width / self.channels) * window, edges))

    def best_lowpass(self, windows: list[Array]) -> Array:
        """The most accurate `lowpass` under any of these windows.

        A flat-topped p wants a narrow one, and a p that crosses its neighbors at −6 dB a wide one.
        """

        def error_db(choice: tuple[float, Array]) -> float:
            return self.error_db(self.lowpass(*choice))

        widths = np.unique(np.geomspace(1, np.clip(self.channels / self.hop, 1, _WIDEST), 3))
        width, window = min(itertools.product(widths, windows), key=error_db)
        for step in self.channels / len(self.p) / np.array([1, 2, 4, 8]):
            width, _ = min(((width + k * step, window) for k in (0, -1, 1)), key=error_db)
        return self.lowpass(width, window)

    def fits(self, starts: list[Array]) -> Iterator[Array]:
        """Ever bolder least-squares steps towards a dual of p, from each start.

        Each output phase has its own few equations: N Σ_b q[b]·p[delay + sN − b] = δ[s], over the
        taps b of that phase.
        """
        length, channels, hop = len(self.p), self.channels, self.hop
        lags, taps = np.arange(self.delay % channels, 2 * length - 1, channels), -(-length // hop)
        if hop * taps * len(lags) * min(taps, len(lags)) > _MOST_WORK:
            return  # with so many taps to a branch, a plain low-pass is sharp enough
        b = np.arange(hop)[:, None, None] + hop * np.arange(taps)
        a = lags[:, None] - b
        system = channels * self.p[a % length] * ((a >= 0) & (a < length) & (b < length))
        u, sigma, vh = np.linalg.svd(system, full_matrices=False)
        for start in starts:
            missing = (lags == self.delay) - (system * start[b % length]).sum(axis=2)
            projected = np.einsum("psk,ps->pk", u.conj(), missing)
            for damping in sigma.max() * np.array(_DAMPINGS):
                step = np.einsum("pk,pkt->tp", projected * sigma / (sigma**2 + damping**2), vh.conj())
                yield self.scaled(start + step.ravel()[:length])


def dual_prototype(p: Array, channels: int, hop: int, delay: int) -> Array:
    """A synthesis prototype as long as p, for gain 1 and that delay.

    The exact dual, where there is one, often has hardly any stop band: it relies on images
    cancelling between channels, which ends as soon as a channel is changed. So this takes the most
    accurate of several fits that leaks little more than p, or than a plain interpolation filter.
    It leaks more only if it must, to be as accurate as a Kaiser low-pass would be.
    """
    length, duals = len(p), _Duals(p, channels, hop, delay)
    if length <= channels:  # there are no echoes to cancel, and it is the dual window of an STFT
        power = np.resize(overlapped(abs(duals.mirrored) ** 2, hop), length)
        return np.asarray(
            duals.mirrored.conj() / (channels * np.where(power > 1e-20 * power.max(), power, np.inf))
        )

    spacing = min(channels, max(hop, channels / 3))
    windows = {beta: np.kaiser(len(duals.span), beta) for beta in (5, 6, 8, 10, 12)}
    plain, narrow = duals.lowpass(channels / spacing, windows[8]), duals.lowpass(1, windows[5])
    kaiser = duals.best_lowpass(list(windows.values()))
    matched = duals.scaled(duals.mirrored.conj())
    edge = 0.5 / spacing + 2.6 / length  # where the stop band of `plain` begins
    allowed = max(10 * _leak(p, edge), 1e-7)
    size = max(_LOUDEST * np.linalg.norm(matched), np.linalg.norm(kaiser), np.linalg.norm(narrow))
    bar = min(duals.error_db(kaiser) + _SLACK_DB, duals.error_db(narrow))

    def accurate(fits: list[Array]) -> list[Array]:
        """Those that are quiet and as accurate as the Kaiser low-passes, the most accurate first."""
        errors = sorted((duals.error_db(q), k) for k, q in enumerate(fits) if np.linalg.norm(q) <= size)
        return [fits[k] for error, k in errors if error <= bar]

    for q in accurate([matched, plain, *duals.fits([0 * plain, plain])]):
        if _leak(q, edge) <= allowed:
            return q
    # A window that is lowered to end near zero has fainter side lobes far from its pass band.
    lowered = duals.best_lowpass([windows[beta] - 0.99 * windows[beta][0] for beta in (5, 8)])
    rivals = accurate([narrow, kaiser, lowered, *duals.fits([kaiser, lowered])])
    leaks = np.array([_leak(q, edge) for q in rivals])
    return rivals[int(np.argmax(leaks <= max(allowed, leaks.min())))]
