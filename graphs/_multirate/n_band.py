"""N-channel banks, from filters, from polyphase matrices and from lattices."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks import Block, CommutatorIn, CommutatorOut, Delay, Join, Matrix, PolynomialMatrix, Split
from blocks.model import Array, coefficients, whole
from flow import Graph, is_pseudo_circulant
from graphs._bank import Bank, at_rate
from graphs._common import label, superscript
from graphs._multirate.parts import (
    MAGNIFIED,
    analysis_graph,
    analyze,
    flagged,
    measured,
    measured_filters,
    synthesis_graph,
    synthesize,
)
from graphs.design._multirate import polyphase
from graphs.design._multirate.fidelity import Fidelity
from graphs.design._multirate.inverse import fir_inverse, undecided
from graphs.design._multirate.polyphase import centroids

_SEARCH = "give the synthesis yourself, or try graphs.derive_synthesis"
_FEW_DIGITS = "its coefficients have too few digits to be exact; derive_synthesis can make up for that"
_TABLE_ERROR = 1e-9  # an inverse this close is not lengthened to make up for coefficients from a table


def _no_inverse(e: Array) -> str:
    rows, columns = e.shape[1:]
    if rows < columns:
        return f"{rows} channels cannot carry {columns} phases of the input"
    if rows == columns and undecided(e):
        return f"E(z) is too large and ill-conditioned to tell whether it has an FIR inverse; {_SEARCH}"
    if rows == columns:
        return "det E(z) is not a single power of z, so no FIR synthesis exists"
    return f"E(z) has no FIR pseudoinverse; {_SEARCH}"


def filter_bank(
    analysis: Sequence[ArrayLike] | Array,
    factors: int | Sequence[int] | None = None,
    synthesis: Sequence[ArrayLike] | Array | None = None,
    *,
    fs: float = 1.0,
) -> Bank:
    """The bank of any FIR filters: channel k is h_k, ↓n_k, and then ↑n_k, f_k (a generalized STFT).

    Parameters
    ----------
    analysis : one sequence of taps per channel
        The filters h_k, which may differ in length.
    factors : int, or one per channel
        By default the number of channels. Equal factors give one vector output, others one each.
    synthesis : one sequence of taps per channel, optional
        By default an FIR inverse is looked for. If none is found, the bank has no synthesis and its
        `note` says why.
    fs : float
        The sample rate, for `centers`.
    """
    h = polyphase.filter_list(analysis, "analysis")
    given: Any = len(h) if factors is None else factors
    n = [whole(factor, "each factor") for factor in (given if np.ndim(given) else [given] * len(h))]
    f = None if synthesis is None else polyphase.filter_list(synthesis, "synthesis")
    for what, values in ("factors", n), ("synthesis filters", f):
        if values is not None and len(values) != len(h):
            raise ValueError(
                f"there are {len(h)} analysis filters but {len(values)} {what}; give one of each"
            )
    uniform, density = len(set(n)) == 1, sum(Fraction(1, factor) for factor in n)

    first, x = analysis_graph("filter bank")
    bands = analyze(x, h, n)
    outputs = {"channels": bands >> Join(len(h))} if uniform else {f"band{k}": b for k, b in enumerate(bands)}
    for name, signal in outputs.items():
        first.output(name, signal)
    shortage = f"the channels keep only {density} of the input's samples" if density < 1 else ""
    if f is None and (f := _inverse_filters(h, n)) is None:
        reason = f"the filters are not orthogonal; {_SEARCH}"
        if uniform and not shortage:
            reason = _no_inverse(polyphase.analysis_matrices(h, n[0]))
        return at_rate(Bank(first, centers=centroids(h), note=shortage or reason), fs)

    if uniform:
        second, channels = synthesis_graph("filter bank", len(h), n[0])
        bands = channels >> Split(len(h)) if len(h) > 1 else [channels[0]]
    else:
        second = Graph("filter bank synthesis")
        bands = [
            second.input(name, rate=Fraction(1, factor)) for name, factor in zip(outputs, n, strict=True)
        ]
    second.output("y", synthesize(bands, f, n))
    fit = measured_filters(h, n, f)
    reason = "the synthesis filters do not invert the analysis"
    if synthesis is None and not fit.exact:
        reason = _why_inexact(polyphase.analysis_matrices(h, n[0]), fit) if uniform else _FEW_DIGITS
    note = flagged("filter", fit, shortage or reason)
    return at_rate(Bank(first, second, fit.delay, fit.gain, centroids(h), exact=fit.exact, note=note), fs)


def _why_inexact(e: Array, fit: Fidelity) -> str:
    """Why the inverse that was found for E(z) leaves an error."""
    sizes = polyphase.singular_values(e)
    magnified = 1e3 * np.finfo(float).eps * sizes.max() >= 10 ** (fit.error_db / 20) * sizes.min()
    return MAGNIFIED if magnified else _FEW_DIGITS


def _inverse_filters(h: list[Array], factors: list[int]) -> list[Array] | None:
    if len(set(factors)) == 1:
        inverse = fir_inverse(polyphase.analysis_matrices(h, factors[0]), _TABLE_ERROR)
        return None if inverse is None else polyphase.synthesis_filters(inverse.matrices)
    # Orthogonal filters are undone by their own flips, each divided by its energy.
    length = max(map(len, h))
    f = [np.pad(taps[::-1].conj() / (np.vdot(taps, taps).real or 1), (length - len(taps), 0)) for taps in h]
    return f if measured_filters(h, factors, f).error_db < 20 * np.log10(_TABLE_ERROR) else None


def _is_delay(matrices: Array) -> bool:
    """Whether a square polynomial matrix is exactly c·z^−K·I."""
    used = matrices[matrices.any(axis=(1, 2))]
    return len(used) == 1 and np.array_equal(used[0], used[0, 0, 0] * np.eye(len(used[0])))


def _hop(hop: int | None, size: int) -> int:
    hop = size if hop is None else whole(hop, "hop")
    if size % hop:
        raise ValueError(
            f"hop {hop} does not divide the {size} polyphase branches, so the frames overlap unevenly and "
            "the gain varies from sample to sample; choose a divisor"
        )
    return hop


def _stage(matrices: Array, name: str, stretch: int = 1) -> Block:
    """The block for matrices(z^stretch)."""
    if len(matrices) == 1:
        return Matrix(matrices[0], name=name.removesuffix("(z)"))
    spread = np.zeros(((len(matrices) - 1) * stretch + 1, *matrices.shape[1:]), matrices.dtype)
    spread[::stretch] = matrices
    return PolynomialMatrix(spread, name=name.replace("z", f"z{superscript(stretch)}"))


def _analysis(name: str, stages: Sequence[Block], size: int, hop: int) -> Graph:
    graph, y = analysis_graph(name)
    for block in CommutatorIn(size, hop), *stages:
        y = y >> block
    graph.output("channels", y)
    return graph


def _synthesis(name: str, stages: Sequence[Block], channels: int, size: int, hop: int) -> Graph:
    graph, y = synthesis_graph(name, channels, hop)
    for block in *stages, CommutatorOut(size, hop):
        y = y >> block
    graph.output("y", y)
    return graph


def polyphase_bank(
    analysis: ArrayLike, synthesis: ArrayLike | None = None, hop: int | None = None, *, fs: float = 1.0
) -> Bank:
    """Delay chain, ↓hop, E(z); then R(z), ↑hop, transposed delay chain.

    If R(z)·E(z) = c·z^−K·I with N branches, the gain is c·N/hop and the delay N − 1 + K·N.

    Parameters
    ----------
    analysis : array of shape (order + 1, channels, N), or a plain matrix
        E(z), in powers of z⁻¹.
    synthesis : array of shape (order + 1, N, channels), optional
        R(z). By default the FIR inverse; if there is none, the bank has no synthesis.
    hop : int
        A divisor of N, by default N itself. The matrices run in powers of z^(N/hop).
    fs : float
        The sample rate, for `centers`.
    """
    e = polyphase.polynomial(analysis, "analysis")
    channels, size = e.shape[1:]
    hop, h = _hop(hop, size), polyphase.analysis_filters(e)
    first = _analysis("polyphase bank", [_stage(e, "E(z)", size // hop)], size, hop)
    if synthesis is not None:
        r = polyphase.polynomial(synthesis, "synthesis")
    elif inverse := fir_inverse(e, _TABLE_ERROR):
        r = inverse.matrices
    else:
        note = _no_inverse(e) if hop == size else f"E(z) has no FIR inverse; {_SEARCH}"
        return at_rate(Bank(first, centers=centroids(h), note=note), fs)
    if r.shape[1:] != (size, channels):
        raise ValueError(
            f"analysis is {channels}×{size}, so synthesis must be {size}×{channels}, "
            f"not {r.shape[1]}×{r.shape[2]}"
        )
    second = _synthesis("polyphase bank", [_stage(r, "R(z)", size // hop)], channels, size, hop)
    fit, both = measured(Bank(first, second).round_trip), polyphase.product(r, e)
    reason = "R(z)·E(z) is not a delay"
    if synthesis is None or _is_delay(both):
        reason = _why_inexact(e, fit) if synthesis is None and not fit.exact else MAGNIFIED
        if synthesis is None and inverse:
            fit = fit._replace(delay=size * (inverse.lag + 1) - 1, gain=size / hop)
    elif hop == size and not is_pseudo_circulant(both, tol=1e-12):
        reason = "R(z)·E(z) is not pseudo-circulant, so aliasing remains"
    note = flagged("polyphase", fit, reason)
    return at_rate(Bank(first, second, fit.delay, fit.gain, centroids(h), exact=fit.exact, note=note), fs)


def serializer(size: int, hop: int | None = None, *, fs: float = 1.0) -> Bank:
    """The bank with E = R = I: the last `size` samples, newest first, every `hop`, and back.

    The default hop, `size`, is the parallelizer and serializer; 1 is the sliding bank, and other
    divisors of `size` are hopping banks. The gain is size/hop and the delay size − 1.

    Parameters
    ----------
    size : int
        The number of channels.
    hop : int, optional
        A divisor of `size`.
    fs : float
        The sample rate. The bank only records it, since its channels have no centers.
    """
    size = whole(size, "size")
    hop = _hop(hop, size)
    graphs = _analysis("serializer", [], size, hop), _synthesis("serializer", [], size, size, hop)
    return Bank(*graphs, size - 1, size / hop, exact=True, fs=fs)


def _lattice(forward: Sequence[Block], backward: Sequence[Block], factors: Sequence[Array]) -> Bank:
    """The bank whose paraunitary `factors`, in signal order, are wired as the `forward` blocks."""
    e = functools.reduce(polyphase.product, reversed(factors))
    size = e.shape[1]
    graphs = _analysis("lattice", forward, size, size), _synthesis("lattice", backward, size, size, size)
    return Bank(*graphs, size * len(e) - 1, 1.0, centroids(polyphase.analysis_filters(e)), exact=True)


def rotation_lattice(angles: ArrayLike, *, fs: float = 1.0) -> Bank:
    """The two-channel orthogonal bank E = Q_K Λ ... Λ Q_0, exact for any angles.

    Q = [[cos, sin], [−sin, cos]] and Λ = diag(1, z⁻¹). The gain is 1 and the delay 2K + 1. Channel 0
    has a zero at the Nyquist frequency if the angles add up to π/4.

    Parameters
    ----------
    angles : sequence
        Of the K + 1 rotations, in radians and in signal order.
    fs : float
        The sample rate, for `centers`.
    """
    forward: list[Block] = []
    backward: list[Block] = []
    factors = []
    for k, angle in enumerate(coefficients(angles, "angles", (0, 1), real=True).ravel()):
        if k:
            forward.append(Delay((0, 1), name="Λ(z)"))
            backward.append(Delay((1, 0), name="z⁻¹Λ(z⁻¹)"))
            factors.append(np.array([np.diag([1.0, 0.0]), np.diag([0.0, 1.0])]))
        q = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        forward.append(Matrix(q, name=label("Q", k, "")))
        backward.append(Matrix(q.T, name=label("Q", k, "ᵀ")))
        factors.append(q[None])
    return at_rate(_lattice(forward, backward[::-1], factors), fs)


def householder_lattice(vectors: ArrayLike, unitary: ArrayLike | None = None, *, fs: float = 1.0) -> Bank:
    """The N-channel orthogonal bank E = V_K(z) ... V_1(z)·U, with V(z) = I − vvᴴ + z⁻¹·vvᴴ.

    It is exact for any vectors. The gain is 1 and the delay N(K + 1) − 1.

    Parameters
    ----------
    vectors : array of shape (K, N)
        The v of each stage. They are scaled to unit length.
    unitary : array of shape (N, N), optional
        U, by default the orthonormal DCT-II.
    fs : float
        The sample rate, for `centers`.
    """
    from scipy.fft import dct

    rows = np.atleast_2d(coefficients(vectors, "vectors", (1, 2)))
    eye = np.eye(whole(rows.shape[1], "the length of the vectors", high=4096))
    if not rows.any(axis=1).all():
        raise ValueError("vectors must not be zero: each gives the direction that its stage delays")
    u = dct(eye, axis=0, norm="ortho") if unitary is None else coefficients(unitary, "unitary", (2,))
    if u.shape != eye.shape or abs(u.conj().T @ u - eye).max() > 1e-12:
        raise ValueError(
            f"unitary must be {len(eye)}×{len(eye)} with U^H U = I; numpy.linalg.qr makes one from any matrix"
        )
    factors, names = [u[None]], [("U", "Uᴴ")]
    for k, v in enumerate(rows, 1):
        projector = np.outer(v, v.conj()) / np.vdot(v, v).real
        factors.append(np.array([eye - projector, projector]))
        names.append((label("V", k), label("z⁻¹Ṽ", k)))
    forward = [_stage(factor, name) for factor, (name, _) in zip(factors, names, strict=True)]
    backward = [_stage(polyphase.paraconjugate(f), name) for f, (_, name) in zip(factors, names, strict=True)]
    return at_rate(_lattice(forward, backward[::-1], factors), fs)
