"""Each operation's word format holds all that it writes, and its form on counts gives the same values."""

import numpy as np
import pytest

import blocks as b
from blocks.model import Format, NotWordsError, Samples, Shape

_RNG = np.random.default_rng(0)
_WORD = Format(2.0**-7, 2.0**7)
_TIMES = np.arange(200)


def only_operation(block, shape):
    (equation,) = block.equations([shape] * block.inputs)
    return equation.op, block.shapes([shape] * block.inputs)[0]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "block",
    [
        b.FIR([0.75, -3, 0.125]),
        b.Gain(0.5 - 0.25j),
        b.Delay(3),
        b.Formula("x * x"),
        b.Formula("round(x * 5) / 4 + x**3"),
        b.Formula("where(real(x) > 0.25, abs(imag(x)), floor(8 * real(x)))"),
    ],
    ids=repr,
)
def test_an_operation_on_counts_gives_whole_numbers_within_its_bound(block, is_complex):
    shape = Shape(None, is_complex)
    op, written = only_operation(block, shape)
    counts = _RNG.choice([-128, 127, *range(-128, 128, 37)], (200, 2)).astype(float)
    counts = counts.view(complex) if is_complex else counts[:, :1]
    result = op.word_format([_WORD], [shape], [written])
    restated, units = op.on_counts([_WORD], result, [shape])

    outputs = [Samples.silent(written)]
    (values,) = op.evaluate([Samples(counts * _WORD.unit, shape)], outputs, _TIMES)
    (got,) = restated.evaluate([Samples(counts, shape)], outputs, _TIMES)
    assert units == [_WORD.unit] and np.array_equal(got * result.unit, values)
    assert np.array_equal(got, np.rint(got))
    assert result.bound / 4 < np.abs([got.real, got.imag]).max() <= result.bound


@pytest.mark.parametrize(
    ("block", "reason"),
    [
        (b.FIR([0.3, 1]), "coefficient that is not a word"),
        (b.Formula("x + 0.3"), "constant that is not a word"),
        (b.Formula("exp(x)"), "exp has no exact value"),
        (b.Formula("x**4 * x**4"), "more than 53 bits"),
        (b.Lookup([0.3, 1]), "its table has a value that is not a word"),
        (b.Mixer(0.1), "no integer form"),
    ],
)
def test_an_operation_says_why_it_writes_no_words(block, reason):
    op, written = only_operation(block, Shape())
    with pytest.raises(NotWordsError, match=reason):
        op.word_format([_WORD], [Shape()], [written])
