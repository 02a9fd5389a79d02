"""Quantized graphs exported as integer C give the very words of exact arithmetic, and of the stream."""

import functools
import itertools
import re
from fractions import Fraction

import numpy as np
import pytest

import blocks as b
import graphs
from blocks import FIR, IIR, Decimator, Delay, Quantizer
from flow import Graph, GraphError, rewrite
from support.exact_words import ROUNDINGS, whole_numbers, word
from support.exported import STRICT, Batch, call, numbers, thorough, tool
from support.random_wiring import RandomWords, several
from support.scale import SCALE

pytestmark = thorough


def words(rng, bits, *shape):
    """Random words of which many are extreme, or small enough to make ties."""
    x = rng.integers(-(1 << bits - 1), (1 << bits - 1) - 1, shape, endpoint=True)
    extreme = rng.choice([-(1 << bits - 1), (1 << bits - 1) - 1, 0, 1, -1], shape)
    return np.where(rng.random(shape) < 0.3, extreme, x).astype(np.int32 if bits <= 32 else np.int64)


def assert_words(batch, wanted):
    for case, (outputs, expected) in enumerate(zip(batch.run(), wanted, strict=True)):
        assert [y.tolist() for y in outputs] == [list(y) for y in expected], case


@pytest.mark.parametrize("seed", range(SCALE))
def test_sections_give_the_words_of_exact_arithmetic_in_every_mode(seed, tmp_path):
    rng, batch, wanted = np.random.default_rng(seed), Batch(tmp_path), []
    for bits, fraction in (12, 3), (16, 15), (32, 31), (64, 2), (56, 38):
        graph, x = Graph(), words(rng, bits, 120)
        full_scale, taps, back_gain = float(rng.choice([1, 3.3])), *np.split(words(rng, fraction + 2, 4), [3])
        given, outputs = graph.input("x") >> Quantizer(bits, full_scale), []
        for rounding, overflow in itertools.product(ROUNDINGS, ["wrap", "saturate"]):
            back = graph.feedback()
            total = (given >> FIR(taps / 2**fraction)) + back_gain[0] / 2**fraction * (back >> Delay(1))
            back.close(y := total >> Quantizer(bits, full_scale, rounding=rounding, overflow=overflow))
            graph.output(f"{rounding} {overflow}", y)
            outputs.append(exact := [])
            for forward in np.convolve(x.astype(object), taps.astype(object))[: len(x)]:
                total = forward + int(back_gain[0]) * (exact or [0])[-1]
                exact.append(word(Fraction(total, 2**fraction), bits, rounding, overflow))
        batch.add(graph, [x])
        wanted.append(outputs)
    assert_words(batch, wanted)
    for name in batch.sources:
        assert not re.search(r"\b(float|double|math)\b", (tmp_path / name).read_text())
    batch.check_syntax("g++", "-x", "c++")


@pytest.mark.parametrize("group", range(SCALE))
def test_random_quantized_graphs_give_the_words_of_the_stream(group, tmp_path):
    batch, wanted = Batch(tmp_path), []
    for seed in range(6 * group, 6 * group + (6 if SCALE > 1 else 2)):
        case = RandomWords(seed, size=6, echoes=seed % 7 == 6)
        bits, paired = case.pick([8, 16, 24]), seed % 5 == 3
        modes = {
            "rounding": list(ROUNDINGS)[seed % len(ROUNDINGS)],
            "overflow": case.pick(["saturate", "wrap", "none"]),
        }
        rounded = rewrite.round_coefficients(case.graph, 12)
        graph = rewrite.quantize(rounded, bits, products=case.pick(["each", "sum"]), **modes)
        # Words that nothing limits must stay small.
        loud = bits - 5 * (modes["overflow"] == "none")
        x = [words(case.rng, loud, 200, *[width] * bool(width), 1 + paired) for width in case.widths]
        step = 2.0 ** (1 - bits)
        given = [(v * step).view(complex if paired else float)[..., 0] for v in x]
        stream = graph.compile([v.dtype for v in given])
        wanted.append([numbers(y) / step for y in several(stream.process(*given))])
        if bits == 24 and modes["overflow"] == "none":  # sums that nothing limits can outgrow 32 bits
            x = [v.astype(np.int64) for v in x]
        batch.add(graph, x, complex=paired, tile=[None, 3][seed % 2])
    assert_words(batch, wanted)


@pytest.mark.filterwarnings("ignore:output .* cannot hold", "ignore:.* works on words too long")
@pytest.mark.parametrize("group", range(SCALE))
def test_random_graphs_of_long_words_give_the_same_between_floating_point_ports(group, tmp_path):
    """Their sums are made in integers, and their steps are fractions, or large, or differ by lane."""
    batch, wanted = Batch(tmp_path), []
    for seed in range(8 * group, 8 * group + (8 if SCALE > 1 else 2)):
        case, graph = RandomWords(seed, size=5), Graph()
        bits, full_scale = case.pick([24, 32, 40]), case.pick([1, 2**-9, 2**30, 3.3])
        modes = {
            "rounding": list(ROUNDINGS)[seed % len(ROUNDINGS)],
            "overflow": case.pick(["saturate", "wrap"]),
        }
        rounded = rewrite.round_coefficients(case.graph, case.pick([12, 20]))
        fixed = rewrite.quantize(rounded, bits, full_scale, products=case.pick(["each", "sum"]), **modes)
        given = [graph.input(f"x{k}", width=width, rate=1) for k, width in enumerate(case.widths)]
        ys = given >> fixed
        y = ys[0] if isinstance(ys, list | tuple) else ys
        graph.output("word", y)
        graph.output(
            "by lane", y >> b.Real() >> b.LaneSum() >> Quantizer([9, 50], [full_scale, 8 * full_scale])
        )
        graph.output("in a formula", abs(y >> b.Real()))
        x = [full_scale * values / 3 for values in case.inputs(150)]
        wanted.append([numbers(y) for y in graph.compile().process(*x)])
        batch.add(graph, x)
    assert_words(batch, wanted)


def test_filters_formulas_and_tables_on_words(tmp_path):
    rng, batch, wanted = np.random.default_rng(0), Batch(tmp_path), []
    x = words(rng, 16, 1500)
    exact = x.astype(object)
    moving_sums = functools.reduce(np.convolve, [np.ones(64, object)] * 8, exact)[: len(x) : 64]
    batch.add(graphs.cic(8, 64, bits=16), [x.astype(np.int64)])
    wanted.append([moving_sums])

    taps = rng.integers(-(2**13), 2**13, 40)
    for products in "sum", "each":
        fixed = rewrite.quantize(FIR(taps / 2**15) >> Decimator(3), 16, products=products, rounding="floor")
        batch.add(fixed, [x])
        table = np.lib.stride_tricks.sliding_window_view(np.r_[[0] * 39, x], 40)[::3] * taps[::-1]
        sums = table.sum(axis=1) >> 15 if products == "sum" else (table >> 15).sum(axis=1)
        wanted.append([sums.clip(-(2**15), 2**15 - 1)])
        assert (tmp_path / batch.sources[-1]).read_text().count("static void run_") <= 3

    graph = Graph()
    v = graph.input("x") >> Quantizer(16)
    formula = np.where(v >= 0.25, 1 - v, np.floor(3 * v) / 4) + np.clip(abs(v) ** 2, 0.125, 0.5)
    graph.output("y", formula >> Quantizer(18, 4))
    graph.output(
        "z", (v >> Quantizer(2, rounding="floor")) * 2 + 2 >> whole_numbers(3) >> b.Lookup([5, -7, 1, 0])
    )
    batch.add(graph, [x])
    y, z = graph.run(x / 2**15)
    wanted.append([y * 2**15, z])

    lanes = Graph()
    mixed = lanes.input("x", width=2) >> Quantizer([8, 12], [1, 2]) >> b.Matrix([[0.5, 0.25], [1, -0.75]])
    lanes.output("y", mixed >> Quantizer([10, 6], 2))
    batch.add(lanes, [pairs := words(rng, 8, 50, 2)])
    wanted.append([(lanes.run(pairs / [2**7, 2**10]) * [2**8, 2**4]).ravel()])
    assert_words(batch, wanted)


def test_quantizers_give_the_same_words_between_floating_point_ports(tmp_path):
    batch, x = Batch(tmp_path), np.random.default_rng(0).uniform(-40000, 40000, 900)
    chains = [
        graphs.cic(8, 64, bits=16) >> whole_numbers(20),
        Quantizer(12, 3e4, rounding="floor") >> FIR([0.5, 1]) >> Quantizer(9, 3e4),
    ]
    chains.append(rewrite.quantize(FIR(np.arange(9) / 32), 12, 2**16, rounding="away"))
    for chain in chains:
        batch.add(chain, [x])
    assert_words(batch, [[Graph.of(chain).run(x)] for chain in chains])


def test_words_that_outgrow_their_full_scale_do_nothing_undefined(tmp_path):
    batch = Batch(tmp_path)
    batch.add(rewrite.quantize(IIR([1], [1, -2.5]), 16, overflow="none"), [np.full(200, 4, np.int32)])
    assert batch.run()[0][0][:4].tolist() == [4, 14, 39, 102]


def test_words_that_fill_the_port_can_be_joined_and_an_input_can_go_unread(tmp_path):
    graph, x = Graph(), words(np.random.default_rng(0), 32, 20)
    given, _ = graph.input("x"), graph.input("unread")
    graph.output("y", [given >> Quantizer(32), given >> Quantizer(32) >> Delay(1)] >> b.Join(2))
    (batch := Batch(tmp_path)).add(graph, [x, x], self_test=True)
    assert_words(batch, [[np.c_[x, np.r_[0, x[:-1]]].ravel()]])
    assert "passed" in batch.run_self_test(0)


def refusals():
    word16 = Quantizer(16)
    yield FIR([0.5, 0.25], name="it") >> word16, "input 'x', which is not quantized; put a Quantizer"
    yield word16 >> FIR([0.5, 0.25], name="it"), "output 'y', which is not quantized; put a Quantizer"
    yield word16 >> FIR([0.3, 0.25], name="it") >> word16, "round_coefficients"
    yield word16 >> IIR([1], [1, -0.5], name="it") >> word16, "loop that no Quantizer rounds"
    yield word16 >> b.Mixer(0.1, name="it") >> word16, "no integer form"
    yield word16 >> b.Formula("sqrt(x)", name="it") >> word16, "sqrt has no exact value"
    yield word16 >> Quantizer(16, 3.3, name="it"), "power of two"
    yield word16 >> Quantizer(40, name="it"), "40 bits wide; export with dtype=np.int64"
    yield Quantizer(40, name="it") >> word16, "40-bit words; export with dtype=np.int64"
    yield word16 >> Quantizer(64) >> FIR([1, 3], name="it") >> Decimator(2) >> word16, "too wide"


@pytest.mark.parametrize(("chain", "cure"), list(refusals()))
def test_what_is_not_wholly_quantized_is_refused_by_name(chain, cure, tmp_path):
    with pytest.raises(GraphError, match=cure) as caught:
        Graph.of(chain).export_c(tmp_path / "bank.c", np.int32)
    assert caught.value.blocks == ("it",) and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("other", "fault"),
    [
        (b.Matrix(np.full((3, 3), 1 - 2.0**-39), name="it"), "words of 'it' have 65 bits"),
        (b.Formula("tanh(x)", name="it"), "'it' does not give words"),
        (Delay(2) >> b.Gain(0.3), "a coefficient of 'x24' is not a word"),
    ],
)
def test_a_long_sum_that_cannot_be_exact_is_refused_for_its_true_cause(other, fault, tmp_path):
    graph = Graph()
    x = graph.input("x", width=3) >> Quantizer(24, name="x24")
    graph.output("y", ((x >> FIR([1 - 2.0**-39, 0.5])) + (x >> other)) >> Quantizer(24))
    with pytest.raises(GraphError, match=fault):
        graph.export_c(tmp_path / "bank.c", np.float64)


@pytest.mark.parametrize("name", ["qmf", "cic"])
def test_self_tests_pass_on_a_32_bit_arm_and_need_no_floating_point(name, tmp_path):
    compiler, emulator = tool("arm-none-eabi-gcc"), tool("qemu-arm")
    qmf = rewrite.quantize(graphs.qmf("g722_24").round_trip, 16, products="sum")
    graph, dtype = (qmf, np.int32) if name == "qmf" else (graphs.cic(5, 32, bits=16), np.int64)
    source, _, test = graph.export_c(tmp_path / f"{name}.c", dtype, self_test=True)
    call(compiler, "-std=c99", *STRICT, "-O2", "--specs=rdimon.specs", source, test, "-o", tmp_path / "test")
    assert "passed" in call(emulator, tmp_path / "test")
    call(compiler, "-mcpu=cortex-m4", "-mthumb", "-O2", "-c", source, "-o", tmp_path / "m4.o")
    assert set(call("arm-none-eabi-nm", "-uj", tmp_path / "m4.o").split()) <= {
        "memcpy",
        "memmove",
        "memset",
        "__aeabi_uldivmod",
    }


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.filterwarnings("ignore:output .saturate. cannot hold")  # it counts in the finer lane's steps
def test_a_word_made_in_integers_leaves_floating_point_code_in_its_own_units(dtype, tmp_path):
    x, taps = words(np.random.default_rng(0), 24, 100), [2**38 - 1, 3 - 2**37]
    sums = np.convolve(x.astype(object), np.array(taps, object))[: len(x)]
    graph, wanted = Graph(), []
    total = graph.input("x") >> Quantizer(24) >> FIR(np.array(taps) / 2**39)
    for full_scale, overflow in ([1], "wrap"), ([4, 1], "saturate"), ([2**30], "none"):
        y = total >> Quantizer(24, full_scale, rounding="floor", overflow=overflow)
        graph.output(overflow, y)
        graph.output(f"{overflow}, negated", np.sign(y) * -abs(y))
        exact = [
            word(Fraction(s, 2**39 * f), 24, "floor", overflow) * f / 2**23 for s in sums for f in full_scale
        ]
        wanted += [exact, np.negative(exact)]
    batch = Batch(tmp_path)
    batch.add(graph, [(x / 2**23).astype(dtype)])
    assert_words(batch, [wanted])


def test_a_sum_that_is_too_long_is_refused_for_its_true_cause(tmp_path):
    graph = Graph()
    x = graph.input("x") >> Quantizer(64, 0.25)
    graph.output("y", (x + (x >> Quantizer(3))) >> Quantizer(16))
    with pytest.raises(GraphError, match="lined up, its weights span 64 bits"):
        graph.export_c(tmp_path / "sum.c", np.int64)
    with pytest.raises(GraphError, match=r"'h'.*not a word: 0.3 spans 53 bits .* the limit is 40"):
        Graph.of(Quantizer(16) >> FIR([0.5, 0.3], name="h") >> Quantizer(16)).export_c(tmp_path / "h.c", "i4")


def test_ports_of_16_bits(tmp_path):
    x, batch = words(np.random.default_rng(0), 16, 200).astype(np.int16), Batch(tmp_path)
    graph = Quantizer(16) >> FIR([0.75, 0.5]) >> Quantizer(16, rounding="half_up")
    batch.add(graph, [x], self_test=True)
    sums = np.convolve(x.astype(int), [3, 2])[: len(x)].tolist()
    assert_words(batch, [[[word(Fraction(total, 4), 16, "half_up", "saturate") for total in sums]]])
    assert "passed" in batch.run_self_test(0)
    with pytest.raises(GraphError, match=r"17 bits wide; export with dtype=np\.int32"):
        Graph.of(Quantizer(16) >> Quantizer(17)).export_c(tmp_path / "wide.c", np.int16)
