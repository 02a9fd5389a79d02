"""Measurements that the tests of the multirate banks share. They use no analysis code of ours."""

import numpy as np
import pytest
from scipy import signal


def poor(build, *arguments, **options):
    """A bank that must draw a warning, aimed at the line that asked for it."""
    with pytest.warns(UserWarning, match="does not reconstruct") as caught:
        bank = build(*arguments, **options)
    assert caught[0].filename == __file__
    assert bank.note in str(caught[0].message)
    return bank


def noise(count, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(count)
    return x + 1j * rng.standard_normal(count) if dtype is complex else x


def close(found, expected, tol=1e-12):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tol)


def whole_output(graph, x):
    """Everything that comes out, flush included."""
    stream = graph.compile(np.asarray(x).dtype)
    head, tail = stream.process(x), stream.flush()
    if isinstance(head, tuple):
        return [np.concatenate(parts) for parts in zip(head, tail, strict=True)]
    return np.concatenate([head, tail])


def residual(bank, x):
    """The output less gain · x[n − delay], over the gain, from the first sample to the last."""
    padding = np.zeros((bank.delay, *x.shape[1:]), x.dtype)
    return bank.round_trip.run(np.concatenate([x, padding])) / bank.gain - np.concatenate([padding, x])


def assert_exact(bank, delay, gain=1.0, dtype=float, tol=1e-12):
    assert (bank.delay, bank.exact, bank.note) == (delay, True, "")
    assert bank.gain == pytest.approx(gain, rel=1e-12)
    assert abs(residual(bank, noise(301, dtype=dtype))).max() < tol


def error_db(bank, count=20000):
    """Rms error over rms input, for white noise."""
    return 10 * np.log10(np.sum(abs(residual(bank, noise(count))) ** 2) / count)


def noted_db(bank):
    """The error that an inexact bank's note states."""
    assert not bank.exact
    return float(bank.note.rsplit("(error ", 1)[1].removesuffix(" dB)"))


def channel_filters(analysis, period, length):
    """The impulse response ahead of each channel's decimator, one to a row."""
    rows = [analysis.run(np.eye(1, length + period, shift)[0]) for shift in range(period)]
    return np.array([rows[-n % period][-(-n // period)] for n in range(length)]).T


def stop_band_db(taps, edge):
    """The least attenuation from `edge` cycles per sample up, relative to dc."""
    response = signal.freqz(taps, worN=np.linspace(edge, 0.5, 4001), fs=1)[1]
    return -20 * np.log10(abs(response).max() / abs(np.sum(taps)))
