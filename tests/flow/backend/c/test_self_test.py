"""The generated self-test passes correct code, and fails code in which any one constant is wrong."""

import numpy as np
import pytest
from scipy import signal

import blocks as b
import graphs
from flow import Graph, rewrite
from support.every_block import EveryBlock, supplied_in_c
from support.exported import STRICT, call, thorough, tool
from support.mutants import INERT, survivors
from support.random_wiring import TYPES, RandomWords
from support.scale import SCALE

LONE_FLIPS = 1
"""How many numbers a survivor may move further than `INERT`, in a floating-point graph with a quantizer.

An error e before a quantizer of step q flips a share e / q of the words, each by a whole step however small e
is. So there is always an error that flips a word of some other noise and none of a self-test's. Correct code
does that too, by rounding in another order, and must pass.
"""


def passes(graph, folder, dtype=np.float32, *, code_of=None, flags=("-O0",)):
    """Whether a graph's self-test passes its own code, or the `code_of` another graph."""
    source, _, test = Graph.of(graph).export_c(folder / "g.c", dtype, self_test=True)
    if code_of is not None:
        Graph.of(code_of).export_c(source, dtype)
    call(tool("gcc"), "-std=c99", *STRICT, *flags, source, test, "-lm", "-o", folder / "test")
    try:
        return "passed" in call(folder / "test")
    except AssertionError as error:
        assert "FAILED at numbers" in str(error)
        return False


def looped(back_path, forward=lambda total: total):
    graph = Graph()
    back = graph.feedback()
    back.close(y := forward(graph.input("x") + (back >> back_path)))
    graph.output("y", y)
    return graph


def made_of(function):
    graph = Graph()
    graph.output("y", function(graph.input("x")))
    return graph


def echo(gain):
    return looped(b.Delay(4800) >> b.Gain(gain))


def smoothed(centre):
    """A filter that is recursive, and silent for its first 500 samples."""
    taps = signal.firwin(601, 0.2)
    taps[300] *= centre
    return b.Delay(500) >> b.FIR(taps) >> b.IIR([0.5], [1, -0.5])


def denoiser(floor):
    bank, graph = graphs.stft("hann", 512, 2048), Graph()
    spectrum = graph.input("x") >> bank.analysis
    power = (abs(spectrum) ** 2) >> b.IIR([0.1], [1, -0.9])
    graph.output("y", (spectrum * (power / (power + floor))) >> bank.synthesis)
    return graph


def gate(threshold=0.01, release=0.999):
    """Its envelope holds the peaks, so that on steady noise it is always open or always shut."""
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    back.close(envelope := np.maximum(abs(x), release * (back >> b.Delay(1))))
    graph.output("y", x * (envelope > threshold))
    return graph


def chaos(gain):
    return b.Delay(3000) >> looped(b.Delay(1), lambda total: np.sin(gain * total))


def sigma_delta(leak):
    graph = Graph()
    back = graph.feedback()
    first = (graph.input("x") * 0.3 - back) >> b.IIR([1], [1, -leak])
    y = np.sign((first - back) >> b.IIR([1], [1, -1]))
    back.close(y >> b.Delay(1))
    graph.output("y", y)
    return graph


def faint_beside_loud(gain):
    graph = Graph()
    x = graph.input("x")
    graph.output("loud", 1e3 * x)
    graph.output("faint", gain * x)
    return graph


def reconstruction_error(gain):
    bank = graphs.mdct("sine", 32)
    return made_of(lambda x: gain * (x >> b.Delay(bank.delay)) - (x >> bank.round_trip))


def switched(row):
    graph = Graph()
    table = b.Lookup([1.0, 2, row], follows=[[1, 1, 0], [0, 0, 1], [1, 0, 1]])
    graph.output("y", graph.input("x") * (graph.input("which") >> table))
    return graph


def near_miss(name, make, right, wrong, dtype=np.float32, quick=False):
    return pytest.param(make, right, wrong, dtype, id=name, marks=[] if quick else [thorough])


NEAR_MISSES = [
    near_miss("the feedback of an echo", echo, 0.5, 0.501, quick=True),
    near_miss("a centre tap", smoothed, 1, 0),
    near_miss("only zeros", lambda gain: smoothed(1) >> b.Gain(gain), 1, 0),
    near_miss("a denoiser with long frames", denoiser, 1, 1.01),
    near_miss("chaos after a delay", chaos, 4, 4.01, quick=True),
    near_miss("chaos in double precision", chaos, 4, 4.000001, np.float64),
    near_miss("a sigma-delta modulator", sigma_delta, 1, 0.9),
    near_miss("thresholds", lambda k: b.FIR(np.hanning(99) / 50) >> b.Formula("floor(k * x)", k=k), 300, 301),
    near_miss(
        "a square wave with ties", lambda f: b.Oscillator(f) >> b.Real() >> b.Formula("sign(x)"), 0.123, 0.124
    ),
    near_miss("a high limit", lambda top: b.Formula("minimum(x, top)", top=top), 3e4, 3.1e4),
    near_miss("a low gate", lambda low: b.Formula("where(abs(x) > low, 1, 0)", low=low), 1e-6, 2e-6),
    near_miss("the threshold of a gate", gate, 0.01, 0.0102, quick=True),
    near_miss("the release of a gate", lambda release: gate(release=release), 0.999, 0.9991),
    near_miss("a gain just out of tolerance", lambda a: b.FIR([a, a / 2]) >> b.Magnitude(), 1, 1 + 2e-5),
    near_miss("a logarithm", lambda a: b.Formula("log(x)") >> b.FIR([1, a]), 0.5, 0.501),
    near_miss("an unstable filter", lambda a: b.IIR([1, a], [1, -1.2]), 0.5, 0.501),
    near_miss("a faint output", faint_beside_loud, 1e-6, 1.01e-6),
    near_miss(
        "a seldom sample", lambda a: b.Decimator(5000) >> b.FIR([1, 0, a]) >> b.Interpolator(5000), 1, 2
    ),
    near_miss("a long variable delay", b.VariableDelay, 300, 299),
    near_miss("indices in order", switched, 3, 3.01),
    near_miss("a last bit", lambda a: rewrite.quantize(echo(a), 16), 0.5, 0.5 + 2**-15, np.int32, quick=True),
    near_miss("words in floating point", lambda a: rewrite.quantize(echo(a), 8), 0.5, 0.5 + 2**-7),
    near_miss("words of 64 bits", lambda m: graphs.cic(8, 64, bits=16) >> b.Delay(m), 0, 1, np.int64),
]


@pytest.mark.parametrize(("make", "right", "wrong", "dtype"), NEAR_MISSES)
def test_correct_code_passes_and_a_near_miss_fails(make, right, wrong, dtype, tmp_path):
    assert passes(make(right), tmp_path, dtype, flags=["-O2", "-march=native", "-ffp-contract=fast"])
    assert not passes(make(right), tmp_path, dtype, code_of=make(wrong))
    assert (tmp_path / "g_test.c").stat().st_size < 50_000


@thorough
def test_an_output_that_is_only_rounding_passes_and_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="shows little of output 'y'"):
        assert passes(reconstruction_error(1), tmp_path)
    assert "Caution: the self-test shows little" in (tmp_path / "g_test.c").read_text()


def test_an_output_of_zeros_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="shows little of output 'y'.*only zeros"):
        Graph.of(b.Gain(0)).export_c(tmp_path / "g.c", self_test=True)


@thorough
@pytest.mark.parametrize(("graph", "dtype"), [(denoiser(1), np.float32), (chaos(4), np.float64)])
def test_floating_point_passes_on_an_arm_with_another_libm(graph, dtype, tmp_path):
    source, _, test = Graph.of(graph).export_c(tmp_path / "g.c", dtype, self_test=True)
    flags = "-std=c99", *STRICT, "-Os", "--specs=rdimon.specs"
    call(tool("arm-none-eabi-gcc"), *flags, source, test, "-lm", "-o", tmp_path / "test")
    assert "passed" in call(tool("qemu-arm"), tmp_path / "test")
    call(tool("g++"), "-x", "c++", *STRICT, "-fsyntax-only", test)


def assert_all_killed(mutants, passed, record_property, flips=0):
    record_property("mutants", f"{mutants - len(passed)} of {mutants} killed; {passed}")
    assert not [
        survivor for survivor in passed if not (survivor.effect < INERT or 0 < survivor.moved <= flips)
    ]


@pytest.mark.filterwarnings("ignore:the self-test shows little", "ignore:output .* cannot hold")
@pytest.mark.parametrize("seed", range(1 if SCALE == 1 else 10 * SCALE))
def test_every_mutant_of_a_random_graph_fails(seed, tmp_path, record_property):
    graph = EveryBlock(seed, size=8, echoes=seed % 3 == 2).graph
    mutants, passed = survivors(graph, tmp_path, TYPES[seed % 5], supplied=supplied_in_c)
    has_quantizer = "'Quantizer" in (tmp_path / "g.c").read_text()
    assert_all_killed(mutants, passed, record_property, LONE_FLIPS if has_quantizer else 0)


@pytest.mark.filterwarnings("ignore:the self-test shows little")
@pytest.mark.parametrize("seed", range(1 if SCALE == 1 else 4 * SCALE))
def test_every_mutant_of_a_random_graph_of_words_fails(seed, tmp_path, record_property):
    case = RandomWords(seed, size=6, echoes=seed % 3 == 2)
    modes = {"overflow": case.pick(["saturate", "wrap"]), "products": case.pick(["each", "sum"])}
    graph = rewrite.quantize(rewrite.round_coefficients(case.graph, 12), 16, **modes)
    mutants, passed = survivors(graph, tmp_path, np.int32, level=2**15)
    assert_all_killed(mutants, passed, record_property)
    assert not any(survivor.effect for survivor in passed)


def test_every_entry_of_every_table_counts(tmp_path):
    chain = (
        b.FIR(np.arange(1, 21) / 20, name="h")
        >> b.SOS(signal.butter(4, 0.3, output="sos"))
        >> b.Mixer(0.1, 1)
    )
    mutants, passed = survivors(Graph.of(chain), tmp_path, np.float32, most_entries=None)
    assert mutants >= 20 + 8 + 20 and not passed
