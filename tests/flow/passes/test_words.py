"""Quantized graphs give the words that exact arithmetic does."""

import functools
import warnings
from fractions import Fraction

import numpy as np
import pytest

from blocks import FIR, IIR, Decimator, Delay, Formula, Gain, Interpolator, Lookup, Quantizer, VariableDelay
from flow import Graph, Stream, rewrite
from support.exact_words import ROUNDINGS, whole_numbers, word
from support.hard_graphs import lifting
from support.scale import SCALE, slow

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def in_pieces(stream, x, rng, tmp_path):
    """Uneven chunks, with a trip through a checkpoint after the second."""
    first, second, *rest = np.split(x, np.sort(rng.integers(0, len(x), 4)))
    pieces = [stream.process(first), stream.process(second)]
    stream.checkpoint(tmp_path / "state.json")
    stream = Stream.restore(tmp_path / "state.json")
    return np.concatenate(pieces + [stream.process(piece) for piece in rest])


def section(x, b, a, bits, modes):
    """A direct-form section on words, rounded once."""
    y = []
    for n in range(len(x)):
        total = sum(Fraction(g) * x[n - k] for k, g in enumerate(b) if k <= n)
        total += sum(Fraction(g) * y[n - k] for k, g in enumerate(a, 1) if k <= n)
        y.append(word(total, bits, **modes))
    return y


@pytest.mark.parametrize("seed", range(16 * SCALE))
def test_random_sections_give_the_words_of_exact_arithmetic(seed, tmp_path):
    rng = np.random.default_rng(seed)
    bits, fraction = [(12, 3), (32, 31), (48, 20), (64, 1)][seed % 4]
    modes = {
        "rounding": list(ROUNDINGS)[seed // 4 % len(ROUNDINGS)],
        "overflow": str(rng.choice(["wrap", "saturate"])),
    }
    step = float(rng.choice([1, 3.3, 0.007])) / 2 ** (bits - 1)
    kept = min(bits, 23)  # the lowest bits, which any error would show in and which every type can hold
    graph, x = Graph(), rng.integers(-(1 << kept - 1), 1 << kept - 1, 150)
    v, want = graph.input("x") >> Quantizer(kept, step * 2 ** (kept - 1)), x.tolist()
    v, want = v * 2.0 ** (bits - kept), [n << bits - kept for n in want]
    for _ in range(2):
        b, a = (rng.integers(-(2**fraction), 2**fraction, n) / 2**fraction for n in (3, rng.integers(3)))
        back = graph.feedback() if len(a) else None
        v = sum([v >> FIR(b), *(g * (back >> Delay(k)) for k, g in enumerate(a, 1))])
        v = v >> Quantizer(bits, step * 2 ** (bits - 1), **modes)
        if back is not None:
            back.close(v)
        want = section(want, b, a, bits, modes)
    graph.output("y", v >> Quantizer(kept, step * 2 ** (kept - 1), overflow="wrap"))
    real = [np.float32, np.float64][rng.integers(2)]
    stream = graph.compile(real, optimize=bool(rng.integers(2)))
    got = in_pieces(stream, (x * step).astype(real), rng, tmp_path)
    assert np.rint(got.astype(float) / step).tolist() == [word(n, kept) for n in want]


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("full_scale", [3.3, 1e-3, 5.0])
def test_words_and_ties_are_hit_in_any_full_scale(rounding, full_scale):
    step, x = full_scale / 2048, np.arange(-2048, 2048)
    word_of = Quantizer(12, full_scale, rounding=rounding)
    got = Graph.of(word_of >> FIR([0.5, 1]) >> word_of).run(x * step) / step
    modes = {"rounding": rounding, "overflow": "saturate"}
    assert np.rint(got).tolist() == section(x.tolist(), [0.5, 1], [], 12, modes)


def cic(stages, factor, bits, width=None):
    graph = Graph()
    v = graph.input("x", width=width)
    for _ in range(stages):
        back = graph.feedback()
        v = (v + (back >> Delay(1))) >> whole_numbers(bits)
        back.close(v)
    v = v >> Decimator(factor)
    for _ in range(stages):
        v = (v - (v >> Delay(1))) >> whole_numbers(bits)
    graph.output("y", v >> whole_numbers(24) if bits > 24 else v)
    return graph


@pytest.mark.parametrize(
    ("bits", "dtype", "width"),
    [(64, np.float64, None), (32, np.float32, None), (60, np.complex128, 3), (20, np.float64, 2)],
)
def test_a_wrapping_cic_is_its_moving_sums(bits, dtype, width, tmp_path):
    rng, stages, factor = np.random.default_rng(bits), 6, 50
    x = rng.integers(-(2**15), 2**15, (3000, width or 1))
    taps = functools.reduce(np.convolve, [np.ones(factor, object)] * stages)
    sums = np.array([np.convolve(lane.astype(object), taps)[: len(x) : factor] for lane in x.T]).T
    want = np.vectorize(lambda n: word(n, min(bits, 24)))(sums)
    given = (x if width else x[:, 0]).astype(dtype) * (1j if dtype is np.complex128 else 1)
    got = in_pieces(cic(stages, factor, bits, width).compile(dtype), given, rng, tmp_path)
    assert np.array_equal((got.real + got.imag).reshape(want.shape), want)


def test_a_counter_rounds_fractions_that_come_between_whole_numbers():
    x = np.random.default_rng(0).integers(-99, 99, 2000).astype(float)
    x[[700, 1300]] = 2.5, -0.75
    graph = Graph()
    back = graph.feedback()
    y = (graph.input("x") + (back >> Delay(1))) >> whole_numbers(10)
    back.close(y)
    graph.output("y", y)
    assert graph.run(x).tolist() == section(list(map(Fraction, x)), [1], [1], 10, {})


def test_a_product_of_two_long_words_is_exact():
    a, b = np.random.default_rng(0).integers(-(2**31), 2**31, (2, 200))
    graph = Graph()
    product = (graph.input("a") >> whole_numbers(32)) * (graph.input("b") >> whole_numbers(32))
    graph.output("y", product >> whole_numbers(16))
    assert graph.run(a, b).tolist() == [word(int(n), 16) for n in a * b]


def test_long_words_pass_through_filters_and_rate_changers():
    rng = np.random.default_rng(0)
    x, taps = rng.integers(-(2**31), 2**31, 400), rng.integers(-(2**21), 2**21, 300)
    chain = whole_numbers(32) >> Interpolator(2) >> FIR(taps) >> Decimator(3) >> whole_numbers(16)
    want = np.convolve(np.kron(x, [1, 0]), taps)[:800:3]
    assert Graph.of(chain).run(x).tolist() == [word(int(n), 16) for n in want]


def test_retuning_keeps_every_bit_of_a_long_word():
    graph = Graph()
    back = graph.feedback()
    y = ((graph.input("x") >> FIR([1], name="in")) + 3 * (back >> Delay(1))) >> whole_numbers(64)
    back.close(y)
    graph.output("y", y >> whole_numbers(8))
    stream = graph.compile()
    first = stream.process(np.ones(60))
    stream.retune("in", taps=[5])
    want = section([1] * 60 + [5] * 9, [1], [3], 64, {})
    assert [*first, *stream.process(np.ones(9))] == [word(n, 8) for n in want]


def test_a_nan_passes_through_short_words_and_is_refused_by_long_ones():
    x = np.array([1, np.nan, 2])
    assert np.array_equal(Graph.of(whole_numbers(16)).run(x), x, equal_nan=True)
    with pytest.raises(Exception, match=r"'long'.*NaN"):
        Graph.of(Quantizer(64, name="long") >> Quantizer(8)).run(x)


@pytest.mark.parametrize(("bits", "real"), [(32, np.float32), (64, np.float64)])
def test_an_output_too_short_for_its_words_warns(bits, real):
    chain = Graph.of(Quantizer(16) >> FIR([0.3, 0.4]) >> Quantizer(bits, name="wide"))
    with pytest.warns(UserWarning, match="cannot hold the largest words from 'wide'") as caught:
        chain.compile(real)
    assert caught[0].filename == __file__


def test_a_sum_too_long_for_any_word_warns():
    chain = whole_numbers(64) >> IIR([1, 3], [1], name="sum") >> Decimator(2) >> whole_numbers(8)
    with pytest.warns(UserWarning, match="'sum' works on words too long"):
        Graph.of(chain).compile()


def test_integrators_that_feed_combs_warn_and_other_integrators_do_not():
    first, second = (IIR([1], [1, -1], name=name) for name in ("first", "second"))
    comb = FIR([1, -1], name="comb")
    with pytest.warns(UserWarning, match="'first', 'second'.*'comb'.*drift"):
        Graph.of(first >> second >> Decimator(4) >> comb >> FIR([1, -1])).compile()
    for harmless in (first >> second, IIR([1], [1, -0.99]) >> IIR([1], [1, -0.99]) >> comb):
        Graph.of(harmless).compile()


def test_a_moving_sum_in_single_precision_keeps_its_integrator_in_double():
    x = np.full(200_000, 0.7, np.float32)
    y = Graph.of(IIR([1], [1, -1]) >> Decimator(4) >> FIR([1, -1])).run(x)
    assert abs(y[1:] - 4 * x[0]).max() < 1e-6


def test_a_quantized_graph_is_the_same_in_both_precisions():
    fixed = rewrite.quantize(IIR([0.2, 0.3, 0.2], [1, -1.2, 0.5]), 22)
    x = np.random.default_rng(0).uniform(-0.3, 0.3, 3000).astype(np.float32)
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(fixed.run(x), fixed.run(x.astype(float)))


@pytest.mark.parametrize("rounding", ["floor", "nearest"])
def test_lifting_with_inexact_steps_is_lossless(rounding):
    x = np.random.default_rng(0).integers(-255, 255, 20_000)
    y = lifting([[-1.586] * 2, [-0.053] * 2, [0.882] * 2], rounding).run(x)
    assert np.array_equal(y[1:], x[:-1])


@pytest.mark.parametrize("reader", ["tunable filter", "variable delay", "table"])
def test_another_reader_leaves_a_long_accumulator_exact(reader, tmp_path):
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    total = ((x >> whole_numbers(60)) + (back >> Delay(1))) >> whole_numbers(60)
    back.close(total)
    low = total >> Quantizer(2, 2, overflow="wrap")
    other = {
        "tunable filter": lambda: total >> FIR([1, 1], name="h"),
        "variable delay": lambda: [total, x] >> VariableDelay(4),
        "table": lambda: (low + 2) >> Lookup([0.3, 0.1, 0.2, 0.7]),
    }[reader]()
    graph.output("y", (total >> whole_numbers(16)) + 0 * np.sin(other))
    stream = graph.compile(tunable=["h"] if reader == "tunable filter" else [])
    got = in_pieces(stream, np.full(100, 2.0**52 + 1), np.random.default_rng(0), tmp_path)
    assert got.tolist() == list(range(1, 101))


@pytest.mark.parametrize(("full_scale", "real"), [(1, np.float32), (3.3, np.float64)])
def test_the_past_that_a_variable_delay_reads_of_words_survives_a_checkpoint(full_scale, real, tmp_path):
    graph, rng = Graph(), np.random.default_rng(1)
    word_of, x = Quantizer(12, full_scale), graph.input("x")
    words = x >> word_of
    graph.output("y", (([words, 20 * x * x] >> VariableDelay(20)) + (words >> Delay(2))) >> word_of)
    x = rng.uniform(-1, 1, 300).astype(real)
    assert np.array_equal(in_pieces(graph.compile(real), x, rng, tmp_path), graph.run(x))


@pytest.mark.parametrize("before", ["formula", "table"])
def test_words_are_still_words_after_a_formula_or_a_table(before):
    rng = np.random.default_rng(0)
    x, rows, taps = rng.integers(0, 64, 200), rng.integers(-(2**31), 2**31, 64), rng.integers(0, 2**29, 5)
    if before == "table":
        source, words = Lookup(rows), rows[x]
    else:
        x = rows[x]
        source, words = whole_numbers(32) >> Formula("abs(x) - floor(x / 4)"), abs(x) - x // 4
    want = np.convolve(words.astype(object), taps.astype(object))[: len(x)]
    assert Graph.of(source >> FIR(taps) >> whole_numbers(16)).run(x).tolist() == [word(n, 16) for n in want]


@pytest.mark.parametrize("full_scale", [1, 3.3])
def test_a_tunable_gain_between_quantizers_is_exact_even_before_a_long_filter(full_scale):
    rng, step = np.random.default_rng(0), full_scale / 2**15
    x, taps = rng.integers(-(2**15), 2**15, 3000), rng.integers(-2, 3, 1000)
    word_of = Quantizer(16, full_scale, rounding="floor", overflow="wrap")
    stream = Graph.of(word_of >> Gain(0.3, name="g") >> FIR(taps) >> word_of).compile(tunable=["g"])
    stream.retune("g", gain=3 / 4)
    want = [word(int(n) * 3 >> 2, 16) for n in np.convolve(x, taps)[: len(x)]]
    assert np.rint(stream.process(x * step) / step).tolist() == want


def test_a_tunable_block_warns_by_name_whenever_its_words_are_too_long_for_a_double():
    def chain(gain):
        return Graph.of(Quantizer(32) >> Gain(gain, name="g") >> Quantizer(32, rounding="floor"))

    too_long = "'g' is tunable, so it rounds words of 63 bits"
    with pytest.warns(UserWarning, match=too_long):
        chain(1 - 2**-31).compile(tunable=["g"])
    stream = chain(0.75).compile(tunable=["g"])
    stream.retune("g", gain=0.3)
    with pytest.warns(UserWarning, match=too_long):
        stream.retune("g", gain=1 - 2**-31)
    with pytest.warns(UserWarning, match=too_long):
        chain(0.75).compile().retune("g", gain=1 - 2**-31, ramp=10)


def test_a_retune_that_makes_words_too_long_warns():
    chain = whole_numbers(60) >> FIR([1, 1], name="h") >> Decimator(2) >> whole_numbers(8)
    stream = Graph.of(chain).compile()
    with pytest.warns(UserWarning, match="'h' works on words too long"):
        stream.retune("h", taps=[1, 1001])


@pytest.mark.parametrize("full_scale", [1, 3.3])
@pytest.mark.parametrize(("old", "new"), [(257 / 1024, 1), (2.0**20, 2.0**-10), (1, 257 / 1024)])
def test_a_retune_leaves_the_words_in_a_delay_whatever_their_format(old, new, full_scale, tmp_path):
    rng, step = np.random.default_rng(0), full_scale / 2**23
    words, graph = rng.integers(-(2**22), 2**22, 400), Graph()
    x = graph.input("x") >> Quantizer(24, full_scale)
    total = (x >> Gain(old, name="g") >> Delay(100)) + x * (1 - 2**-17 - 2**-31 * (old < 2))
    graph.output("y", total >> Delay(1) >> Quantizer(24, full_scale, rounding="floor", overflow="wrap"))
    stream = graph.compile()
    stream.process(words[:100] * step)
    stream.retune("g", gain=new)
    first = stream.process(words[100:130] * step)
    stream.checkpoint(tmp_path / "state.json")
    rest = in_pieces(Stream.restore(tmp_path / "state.json"), words[130:] * step, rng, tmp_path)

    delayed = [int(n) * Fraction(old if k < 100 else new) for k, n in enumerate(words)]
    direct = Fraction(1 - 2**-17 - 2**-31 * (old < 2))
    want = [word(delayed[n - 100] + int(words[n]) * direct, 24, "floor", "wrap") for n in range(100, 399)]
    assert np.rint(np.r_[first, rest][1:] / step).tolist() == want


def test_words_are_exact_again_once_a_gain_that_was_no_word_has_left_the_delay():
    words, graph = np.random.default_rng(0).integers(-(2**30), 2**30, 100), Graph()
    x = graph.input("x") >> whole_numbers(32)
    total = (x >> Gain(0.3, name="g") >> Delay(10)) * (2**27 + 1)
    graph.output("y", total >> whole_numbers(16))
    stream = graph.compile()
    stream.process(words[:50] % 7)
    stream.retune("g", gain=1)
    got = stream.process(words)
    assert got[:10].tolist() == [word(Fraction(0.3 * n * (2**27 + 1)), 16) for n in words[40:50] % 7]
    assert got[15:].tolist() == [word(int(n) * (2**27 + 1), 16) for n in words[5:-10]]


@pytest.mark.parametrize(("change", "step"), [({"bits": 8}, 2**-7), ({"full_scale": 0.25}, 2**-33)])
def test_a_retuned_quantizer_leaves_its_old_words_in_the_delay_after_it(change, step):
    words = np.random.default_rng(0).integers(-(2**31), 2**31, 20)
    low_bits = Quantizer(16, 2.0**-16, overflow="wrap")
    stream = Graph.of(
        Quantizer(32, name="q") >> Delay(20) >> Gain(2**29 + 1) >> Delay(1) >> low_bits
    ).compile()
    stream.process(words / 2**31)
    stream.retune("q", **change)
    got = stream.process(np.full(21, step))[1:] * 2**31
    assert got.tolist() == [word(int(n) * (2**29 + 1), 16) for n in words]


@pytest.mark.parametrize(
    ("rounding", "lanes"), [("nearest", 1100), *(pytest.param(mode, 42, marks=slow) for mode in ROUNDINGS)]
)
def test_products_that_just_fit_64_bits_are_exact_on_any_number_of_lanes(rounding, lanes):
    rng = np.random.default_rng(0)
    (a, b), (c, d) = rng.integers(-(2**31), 2**31, (2, lanes)), rng.integers(-(2**30), 2**30, (2, lanes))
    c[::2], d[::2] = 2**29, 0  # these make ties
    overflow = "wrap" if rounding in ("away", "floor") else "saturate"
    graph = Graph()
    x = graph.input("x", width=lanes) >> whole_numbers(32) >> Gain((c + 1j * d) / 2**30)
    graph.output("y", x >> whole_numbers(32, rounding=rounding, overflow=overflow))
    (y,) = graph.run(np.array([a + 1j * b]))
    a, b, c, d = (part.astype(object) for part in (a, b, c, d))
    for got, totals in (y.real, a * c - b * d), (y.imag, a * d + b * c):
        assert got.tolist() == [word(Fraction(total, 2**30), 32, rounding, overflow) for total in totals]
    if lanes < 1000:  # more are multiplied on a wire of integers, which cannot hold a NaN
        assert np.isnan(graph.run(np.full((1, lanes), np.nan * 1j))).all()
