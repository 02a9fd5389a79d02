"""C with no double in it: its samples, and the accuracy that its header states."""

import re

import numpy as np
import pytest
from scipy import signal

import blocks as b
from flow import Graph, GraphError
from flow._backend.c.single import narrowed
from support.exported import Batch, call, numbers, thorough, tool

X = np.random.default_rng(0).uniform(-1, 1, 1 << 16).astype(np.float32)


def stated(header):
    return int(re.search(r"about (\d+) dB", " ".join(header.read_text().replace("*", "").split()))[1])


def test_types_constants_and_calls_are_narrowed_and_nothing_else():
    rest = "+ 2.5f + 1e-07f + state->exp + doubler_out[10]; /* double 0.1 */"
    assert (
        narrowed(f"double a = 0.1 * exp(-2.0) + 1e-5 {rest}")
        == f"float a = 0.1f * expf(-2.0f) + 1e-05f {rest}"
    )


@thorough
def test_filters_and_mixers_match_scipy(tmp_path):
    batch, x, z = Batch(tmp_path), X[:1500], X[:3000].view(np.complex64)
    sections, taps = signal.ellip(10, 1, 40, 0.4, output="sos"), signal.firwin(67, 0.25)
    cases = [
        (b.SOS(sections), x, signal.sosfilt(sections, x)),
        (b.FIR(taps), x, signal.lfilter(taps, 1, x)),
        (b.Decimator(2) >> b.FIR(taps) >> b.Decimator(3), z, signal.lfilter(taps, 1, z[::2])[::3]),
        (b.Mixer(-0.4321987, 1), z, z * np.exp(1j - 2j * np.pi * 0.4321987 * np.arange(1500))),
    ]
    for block, given, _ in cases:
        batch.add(block, [given], precision="single")
    for (block, _, wanted), (y,) in zip(cases, batch.run(), strict=True):
        np.testing.assert_allclose(y, numbers(wanted), 0, 2e-5, err_msg=repr(block))


@thorough
@pytest.mark.parametrize("cutoff", [0.1, 0.002])
@pytest.mark.filterwarnings("ignore:in single precision")
def test_the_stated_accuracy_is_that_of_the_code(cutoff, tmp_path):
    batch, sections = Batch(tmp_path), signal.butter(4, cutoff, output="sos")
    batch.add(b.SOS(sections), [X], precision="single", self_test=True)
    wanted = signal.sosfilt(sections, X.astype(float))
    true = 20 * np.log10(np.linalg.norm(wanted) / np.linalg.norm(batch.run()[0][0] - wanted))
    assert stated(tmp_path / "case0.h") == pytest.approx(true, abs=6)
    assert "passed" in batch.run_self_test(0)


@thorough
def test_the_self_test_rejects_a_near_miss(tmp_path):
    batch, sections = Batch(tmp_path), signal.butter(4, 0.1, output="sos")
    batch.add(b.SOS(sections), [X], precision="single", self_test=True)
    sections[1, 5] *= 1 + 1e-4
    Graph.of(b.SOS(sections)).export_c(tmp_path / "case0.c", precision="single")
    with pytest.raises(AssertionError, match=r"FAIL|fail"):
        batch.run_self_test(0)


@thorough
def test_a_cortex_m4_calls_no_routine_for_doubles(tmp_path):
    chain = b.StateVariable("peak", 0.1, name="tone") >> b.Mixer(0.1234, name="shift") >> b.Formula("tanh(x)")
    graph = Graph.of(chain >> b.Quantizer(12))
    with pytest.warns(UserWarning, match="tunable mixer"):
        graph.export_c(tmp_path / "a.c", precision="single", tunable=["tone", "shift"])
    flags = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -Werror=double-promotion -c a.c"
    call(tool("arm-none-eabi-gcc"), *flags.split(), cwd=tmp_path)
    assert not re.search(r"__aeabi_(d|\w+2d|f2u?lz)", call("arm-none-eabi-nm", "-u", tmp_path / "a.o"))


def test_a_great_loss_warns_and_a_small_graph_has_a_small_state(tmp_path):
    graph = Graph.of(b.SOS(signal.butter(4, 0.002, output="sos")))
    with pytest.warns(UserWarning, match=r"error at 'y' is about [56]\d dB"):
        source, header = graph.export_c(tmp_path / "a.c", precision="single")
    assert "double" not in source.read_text() + header.read_text()
    assert int(re.search(r"(\d+) bytes of state", header.read_text())[1]) < 256


@thorough
@pytest.mark.parametrize(
    ("block", "message"),
    [
        (b.IIR(*signal.butter(8, 0.05)), r"ruins 'y'.* Poles (?!.*mixer)"),  # unstable once it is rounded
        (b.Formula("(x + 1e6) - (x / 2 + 1e6)"), r"dB below .* noise\. Large numbers that cancel"),
    ],
)
def test_the_warning_names_a_cause_that_the_graph_has(tmp_path, block, message):
    with pytest.warns(UserWarning, match=message):
        Graph.of(block).export_c(tmp_path / "a.c", precision="single")


def test_refusals(tmp_path):
    with pytest.raises(GraphError, match="'phase' wraps words of 32 bits"):
        Graph.of(b.Quantizer(32, overflow="wrap", name="phase")).export_c(
            tmp_path / "a.c", precision="single"
        )
    with pytest.raises(ValueError, match="float32"):
        Graph.of(b.Gain(2)).export_c(tmp_path / "a.c", np.float64, precision="single")
    with pytest.raises(ValueError, match="'mixed', 'single'"):
        Graph.of(b.Gain(2)).export_c(tmp_path / "a.c", precision="half")
    assert not list(tmp_path.iterdir())
