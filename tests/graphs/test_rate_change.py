import numpy as np
import pytest
from scipy import signal

import graphs
from graphs import design
from support.multirate_checks import close, noise, whole_output


def assert_upfirdn(graph, taps, x, up, down):
    y, expected = whole_output(graph, x), signal.upfirdn(taps, x, up, down)
    close(y[: len(expected)], expected)
    assert not y[len(expected) :].any()


@pytest.mark.parametrize(
    ("count", "up", "down"),
    [(1, 1, 1), (2, 5, 3), (31, 3, 2), (20, 4, 6), (128, 1, 8), (9, 7, 1), (801, 160, 147)],
)
@pytest.mark.parametrize("dtype", [float, complex])
def test_resampler_equals_upfirdn(count, up, down, dtype):
    taps = noise(count, 1, dtype)
    assert_upfirdn(graphs.resampler(taps, up, down), taps, noise(311, 2, dtype), up, down)


def test_resampler_streams_in_uneven_chunks():
    stream = graphs.resampler([1, 2, 3, 2, 1], 3, 2).compile()
    y = np.concatenate([*(stream.process(x) for x in ([1], [2, 3], [4, 5, 6])), stream.flush()])
    close(np.trim_zeros(y, "b"), [1, 3, 5, 7, 9, 11, 13, 15, 17, 12])


@pytest.mark.parametrize(("count", "factor"), [(5, 1), (6, 3), (4, 4), (3, 5), (50, 16), (100, 17), (9, 40)])
def test_polyphase_forms_equal_upfirdn(count, factor):
    taps, x = noise(count, 1), noise(203)
    assert_upfirdn(graphs.polyphase_decimator(taps, factor), taps, x, 1, factor)
    assert_upfirdn(graphs.polyphase_interpolator(taps, factor), taps, x, factor, 1)


def test_polyphase_decimator_by_hand():
    y = whole_output(graphs.polyphase_decimator(np.arange(1, 7), 3), np.arange(1.0, 13))
    close(y[:6], [1, 20, 77, 140, 190, 126])


@pytest.mark.parametrize(
    ("up", "down", "passband", "attenuation"),
    [(1, 2, 0.8, 80), (3, 1, 0.5, 30), (2, 3, 0.95, 140), (1, 8, 0.1, 15), (16, 15, 0.9, 60)],
)
def test_designed_filter_meets_its_specification(up, down, passband, attenuation):
    taps = design.resampling_filter(up, down, passband=passband, attenuation=attenuation)
    nyquist, allowed = 0.5 / max(up, down), 10 ** (-attenuation / 20)

    def gain(low, high):
        return abs(signal.freqz(taps / up, worN=np.linspace(low, high, 20011), fs=1)[1])

    assert abs(gain(0, passband * nyquist) - 1).max() <= allowed
    assert gain(nyquist, 0.5).max() <= allowed
    assert (len(taps) - 1) % (2 * down) == 0


def test_designed_resampler_takes_sample_rates_and_keeps_a_tone():
    y = graphs.resampler(None, 48000, 32000).run(np.sin(2 * np.pi * 1000 * np.arange(2000) / 32000))
    delay = (len(design.resampling_filter(3, 2)) - 1) // 4
    close(y[200:], np.sin(2 * np.pi * 1000 * (np.arange(200, 3000) - delay) / 48000), 2e-4)


def test_polyphase_forms_design_the_same_filter():
    x = noise(200)
    close(graphs.polyphase_decimator(factor=3).run(x), graphs.resampler(down=3).run(x))
    close(graphs.polyphase_interpolator(factor=3).run(x), graphs.resampler(up=3).run(x))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"up": 0}, "up must be"),
        ({"taps": [], "up": 2}, "taps must not be empty"),
        ({"down": 2, "passband": 1.2}, "passband"),
    ],
)
def test_bad_resampler_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        graphs.resampler(**arguments)
