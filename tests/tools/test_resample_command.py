"""`bandflow resample`, and `--align` and `--edges`."""

import numpy as np
import pytest
import soundfile
from scipy import ndimage


def test_clicks_stay_in_time_and_the_last_is_kept(cli):
    x = np.zeros(4410)
    x[[1000, 4400]] = 0.5
    soundfile.write("in.wav", x, 44100, "FLOAT")
    cli("resample", "in.wav", "-o", "out.wav", "--to", "48k")
    y, rate = soundfile.read("out.wav")
    assert (rate, len(y), y[:2000].argmax(), 2000 + y[2000:].argmax()) == (48000, 4800, 1088, 4789)


@pytest.mark.parametrize(("edges", "mode"), [("wrap", "wrap"), ("edge", "nearest")])
def test_run_carries_a_recording_on_beyond_its_ends(cli, edges, mode):
    x = np.random.default_rng(0).normal(size=(500, 2))
    np.save("in.npy", x)
    cli("run", "resampler([1, 2, 3, 2, 1], 1, 3)", "in.npy", "-o", "out.npy", "--align", "--edges", edges)
    np.testing.assert_allclose(
        np.load("out.npy"), ndimage.convolve1d(x, [1, 2, 3, 2, 1], 0, mode=mode)[::3], atol=1e-12
    )


def test_run_takes_out_a_stated_delay(cli):
    x = np.random.default_rng(0).normal(size=500)
    np.save("in.npy", x)
    cli("run", "resampler([1, 5, 2], 1, 1)", "in.npy", "-o", "out.npy", "--align", "--delay", "1")
    np.testing.assert_allclose(np.load("out.npy"), np.convolve(x, [1, 5, 2])[1:-1], atol=1e-12)
