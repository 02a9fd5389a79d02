"""Plain references for the tests of the cosine-modulated and FFT banks."""

import numpy as np
from scipy.signal import upfirdn


def noise(n, complex=False, seed=0):
    x = np.random.default_rng(seed).standard_normal((n, 2)) @ [1, 1j]
    return x / np.sqrt(2) if complex else x.real


def db(error, signal):
    return 20 * np.log10(np.linalg.norm(error) / np.linalg.norm(signal) + 1e-30)


def restored(bank, x, *sides):
    """The round trip of all of `x`, with the bank's own delay and gain taken out."""
    padded = np.concatenate([x, np.zeros((bank.delay, *x.shape[1:]), x.dtype)])
    return bank.round_trip.run(padded, *sides)[bank.delay : len(padded)] / bank.gain


def error_db(bank, x, *sides):
    return db(restored(bank, x, *sides) - x, x)


def decimated(h, x, factor):
    return upfirdn(h, x, down=factor)[: -(-len(x) // factor)]


def assert_is_bank(bank, h, f, hop, tolerance=1e-12):
    """The graphs equal filters `h` then ↓hop, and ↑hop then filters `f`."""
    x = noise(3 * h.shape[1] + 5)
    bands = np.stack([decimated(taps, x, hop) for taps in h], axis=1)
    np.testing.assert_allclose(bank.analysis.run(x), bands, rtol=0, atol=tolerance)
    bands = noise(bands.size, seed=1).reshape(bands.shape)
    y = bank.synthesis.run(bands)
    expected = sum(
        upfirdn(np.pad(taps, (0, hop)), band, up=hop) for taps, band in zip(f, bands.T, strict=True)
    )
    np.testing.assert_allclose(y, expected[: len(y)], rtol=0, atol=tolerance)


def assert_streams(graph, x, tolerance=1e-12):
    """Uneven chunks, empty and single ones included, give what one call gives."""
    stream = graph.compile(x.dtype)
    pieces = [stream.process(chunk) for chunk in np.split(x, [0, 1, 2, 2, 37, 301, 302])]
    np.testing.assert_allclose(np.concatenate(pieces), graph.run(x), rtol=0, atol=tolerance)


def recording(shared, name, frames=60000):
    import soundfile

    return soundfile.read(shared(f"recordings/{name}.wav"), frames=frames)[0]
