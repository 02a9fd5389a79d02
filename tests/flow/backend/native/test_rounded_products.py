"""Filters whose products are each rounded, against integer arithmetic."""

import numpy as np
import pytest

from blocks import FIR, Decimator, Delay, Quantizer
from flow import Graph, rewrite

RANDOM = np.random.default_rng(8)
HALF = 1 << 14
SHIFTED = {
    "floor": lambda p: p >> 15,
    "half_up": lambda p: (p + HALF) >> 15,
    "nearest": lambda p: (p + HALF - 1 + (p >> 15 & 1)) >> 15,
    "away": lambda p: np.sign(p) * ((abs(p) + HALF) >> 15),
    "zero": lambda p: np.sign(p) * (abs(p) >> 15),
}


def filtered(taps, words, rounding):
    past = np.lib.stride_tricks.sliding_window_view(np.pad(words, (len(taps) - 1, 0)), len(taps))
    return SHIFTED[rounding](past[:, ::-1] * taps).sum(axis=1)


def in_pieces(stream, x):
    first = [stream.process(piece) for piece in np.split(x[:203], [1, 2, 37])]
    return np.concatenate([*first, stream.copy().process(x[203:])])


def quantized(taps, down, rounding):
    return rewrite.quantize(FIR(taps / 2**15) >> Decimator(down), 16, rounding=rounding)


def some_words(*shape):
    """Multiples of 32, so that one product in a few is a tie."""
    return 32 * RANDOM.integers(-60, 60, shape)


@pytest.mark.parametrize(
    ("rounding", "count", "down", "dtype"),
    [
        ("floor", 59, 2, np.float64),
        *(pytest.param(rounding, 59, 3, np.float64, marks=pytest.mark.slow) for rounding in SHIFTED),
        ("nearest", 43, 1, np.float32),
        ("floor", 9, 20, np.float64),
    ],
)
def test_one_step_gives_the_words_of_integer_arithmetic(rounding, count, down, dtype):
    taps, words = some_words(count) | 32, some_words(3000)
    stream = quantized(taps, down, rounding).compile(dtype)
    assert sum("rounded products" in step.kernel for step in stream.schedule.steps) == 1
    np.testing.assert_array_equal(
        in_pieces(stream, words / 2**15) * 2**15, filtered(taps, words, rounding)[::down]
    )


def test_a_tap_that_needs_no_rounding_leaves_the_others_at_the_low_rate():
    taps, (real, imag) = some_words(20) | 32, some_words(2, 900)
    taps[7] = 2**15
    stream = quantized(taps, 3, "nearest").compile(complex)
    assert any(step.kernel.endswith("rounded products, polyphase ×1/3") for step in stream.schedule.steps)
    want = filtered(taps, real, "nearest") + 1j * filtered(taps, imag, "nearest")
    np.testing.assert_array_equal(in_pieces(stream, (real + 1j * imag) / 2**15) * 2**15, want[::3])


def test_a_bank_has_taps_for_each_lane_and_its_zeros_block_a_nan():
    taps, words = some_words(3, 20) | 32, some_words(900)
    taps[0, 5:] = 0
    x = words / 2**15
    x[500] = np.nan
    stream = quantized(taps, 2, "floor").compile()
    assert any("rounded products" in step.kernel for step in stream.schedule.steps)
    want = np.column_stack([filtered(h, words, "floor") for h in taps]).astype(float)
    want[500:505], want[500:520, 1:] = np.nan, np.nan
    np.testing.assert_array_equal(in_pieces(stream, x) * 2**15, want[::2])


def test_taps_that_are_far_apart_and_no_words_are_rounded_as_drawn():
    graph, lags, weights = Graph(), [0, 1, 3, 700, 701, 1500], RANDOM.standard_normal(6)
    word = Quantizer(16, 2.0**15, overflow="none")
    x = graph.input("x") >> Quantizer(16, 2.0**15)
    products = [(weight * (x >> Delay(lag))) >> word for lag, weight in zip(lags, weights, strict=True)]
    graph.output("y", sum(products[1:], products[0]) >> Decimator(2) >> word)
    words, stream = some_words(2500).astype(float), graph.compile()
    assert any("rounded products" in step.kernel for step in stream.schedule.steps)
    want = sum(np.rint(w * np.pad(words, (lag, 0))[:2500]) for lag, w in zip(lags, weights, strict=True))
    np.testing.assert_array_equal(in_pieces(stream, words), want[::2])
