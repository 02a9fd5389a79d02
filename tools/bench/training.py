"""`Graph.to_torch`, forward and backward on one thread, against what PyTorch's users write by hand."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import signal

import graphs
from blocks import SOS
from flow import Graph

from .timing import Contender, heading, noise, race, row

_BATCH, _SAMPLES = 8, 1 << 16
_ROUNDS = 10
_EDGE = 2048  # samples at each end that are not compared, since the peers pad in their own ways
_LEVELS = 4


def _trained(name: str, function: Callable[[Any], Any], x: Any, delay: int = 0) -> Contender:
    """Race a function with its gradients. Its output, which is `delay` samples late, is checked."""
    import torch

    slope = torch.ones_like(function(x))

    def step() -> Any:
        x.grad = None
        y = function(x)
        y.backward(slope)
        return y

    def view(y: Any) -> Any:
        return y.detach().numpy().reshape(_BATCH, -1).T[_EDGE + delay : _SAMPLES - _EDGE + delay]

    return Contender(name, step, x.numel(), view)


def _ours(bank: graphs.Bank, x: Any) -> Contender:
    """The two halves are separate modules, as they are with a network between them."""
    assert bank.synthesis is not None
    analysis, synthesis = bank.analysis.to_torch(), bank.synthesis.to_torch()

    def round_trip(x: Any) -> Any:
        bands = analysis(x)
        return synthesis(*bands) if isinstance(bands, tuple) else synthesis(bands)

    return _trained("bandflow", round_trip, x, int(bank.delay or 0))


def _pqmf(channels: int, x: Any) -> list[Contender]:
    import torch
    from torch.nn import functional

    bank = graphs.pqmf(channels)
    # The synthesis filters are the analysis ones reversed, which is how `conv1d` takes those.
    assert bank.synthesis is not None
    taps = int(bank.delay or 0) + 1
    impulses = np.zeros((taps // channels, channels, channels), np.float32)
    impulses[0] = np.eye(channels)
    f = torch.tensor(bank.synthesis.run(impulses).T[:, None].copy())

    def by_hand(x: Any) -> Any:
        bands = functional.conv1d(x[:, None], f, stride=channels, padding=taps - 1)
        return functional.conv_transpose1d(bands, f, stride=channels)

    return [_ours(bank, x), _trained("conv1d", by_hand, x, taps - 1)]


def _stft(size: int, x: Any) -> list[Contender]:
    import torch

    window, hop = torch.hann_window(size), size // 4

    def by_hand(x: Any) -> Any:
        return torch.istft(
            torch.stft(x, size, hop, window=window, return_complex=True), size, hop, window=window
        )

    return [_ours(graphs.stft("hann", hop, size), x), _trained("torch.stft", by_hand, x)]


def _wavelets(x: Any) -> list[Contender]:
    import ptwt
    import pywt

    wavelet = pywt.Wavelet("db4")

    def by_hand(x: Any) -> Any:
        return ptwt.waverec(ptwt.wavedec(x, wavelet, mode="zero", level=_LEVELS), wavelet)

    return [_ours(graphs.wavelet_tree(graphs.cqf(wavelet.rec_lo), _LEVELS), x), _trained("ptwt", by_hand, x)]


def _biquads(x: Any) -> list[Contender]:
    sos, samples = signal.butter(16, 0.2, output="sos"), x.detach().numpy()
    module, single = Graph.of(SOS(sos, name="h")).to_torch(["h"]), sos.astype(np.float32)

    def view(y: Any) -> Any:
        return y.T[_EDGE:-_EDGE]

    forward = Contender("sosfilt, forward alone", lambda: signal.sosfilt(single, samples), samples.size, view)
    return [_trained("bandflow", module, x), forward]


def report() -> Iterator[str]:
    try:
        import ptwt  # noqa: F401
        import torch
    except ImportError:
        yield "This section needs PyTorch and ptwt, which are not installed."
        return
    torch.set_num_threads(1)
    x = torch.tensor(noise((_BATCH, _SAMPLES), np.float32), requires_grad=True)
    yield heading("Job", "bandflow", "Peer", "Its rate", "Ratio", "Least", "Aim")
    for job, contenders, least, aim in (
        ("PQMF, 4 bands", _pqmf(4, x), 1, 2),
        ("PQMF, 16 bands", _pqmf(16, x), 1, 2),
        ("STFT, 512 points", _stft(512, x), 1, 2),
        ("STFT, 2048 points", _stft(2048, x), 1, 2),
        (f"db4, {_LEVELS} levels", _wavelets(x), 1, 2),
        ("8 trainable biquads", _biquads(x), 0.15, 0.5),
    ):
        (_, mine), (peer, theirs) = race(contenders, rounds=_ROUNDS).items()
        verdicts = (f"{target}: {'met' if mine >= target * theirs else 'MISSED'}" for target in (least, aim))
        yield row(job, mine, peer, theirs, mine / theirs, *verdicts)
