"""Graphs exported as floating-point C, compiled, fed in uneven chunks and compared with the stream."""

import re

import numpy as np
import pytest
from scipy import fft, signal

import blocks as b
import graphs
from blocks.model import FUNCTIONS
from flow import Graph, GraphError
from support import ROOT
from support.exported import Batch, call, numbers, thorough, tool
from support.random_wiring import RandomGraph, several
from support.scale import SCALE

TYPES = [np.float64, np.float32, np.complex128, np.float64, np.complex64]
TABLE = (ROOT / "docs" / "banks.md").read_text("utf-8").partition("## The table")[2]
BANKS = re.findall(r"(?m)^\| `(.*?)` \|", TABLE)
SOME_BANKS = ['qmf("g722_24")', "iir_qmf(9)", "channelizer(channels=16, hop=12)", 'mdct("sine", 32)']


def noise(*shape, dtype=np.float64):
    real, imaginary = np.random.default_rng(0).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


class Checked(Batch):
    """A batch that knows what each case should give: the stream's output, unless told otherwise."""

    def __init__(self, folder):
        super().__init__(folder)
        self.wanted = []

    def expect(self, graph, *inputs, wanted=None, **options):
        if wanted is None:
            wanted = Graph.of(graph).compile([x.dtype for x in inputs]).process(*inputs)
        self.wanted.append(several(wanted))
        self.add(graph, inputs, **options)

    def check(self, *flags):
        for case, (outputs, wanted) in enumerate(zip(self.run(*flags), self.wanted, strict=True)):
            for y, want in zip(outputs, map(numbers, wanted), strict=True):
                assert y.shape == want.shape, case
                # A few hundred roundings at most lie between an input and an output.
                tolerance = 500 * np.finfo(y.dtype).eps * max(1, np.abs(want[np.isfinite(want)]).max())
                np.testing.assert_allclose(y, want, rtol=0, atol=tolerance, err_msg=f"case {case}")


@pytest.fixture
def batch(tmp_path):
    return Checked(tmp_path)


@pytest.mark.parametrize("group", range(SCALE))
def test_random_graphs_match_the_stream_and_suit_every_compiler(group, batch):
    for seed in range(10 * group, 10 * group + (10 if SCALE > 1 else 3)):
        case = RandomGraph(seed, echoes=seed % 10 > 7)
        batch.expect(case.graph, *case.inputs(700, TYPES[seed % 5]), tile=[None, 1, 5][seed % 3])
    batch.check()
    batch.check_syntax("g++", "-x", "c++")
    batch.check_syntax("clang", "-std=c99")


def test_banks_match_the_stream(batch):
    assert set(SOME_BANKS) <= set(BANKS)
    for row in BANKS if SCALE > 1 else SOME_BANKS:
        bank = eval(f"graphs.{row}", {"graphs": graphs, "np": np})
        for graph in [bank.round_trip] if bank.synthesis else [bank.analysis]:
            ports = graph.compile(np.float32).inputs
            n = 1000 + 2 * (bank.delay or 0)
            switches = [np.zeros(-(-n * port.rate // ports[0].rate), np.float32) for port in ports[1:]]
            batch.expect(graph, noise(n, dtype=np.float32), *switches)
        if bank.exact:
            assert f"_DELAY {bank.delay}\n" in (batch.folder / f"{batch.cases[-1][0]}.h").read_text()
    batch.check()


def test_transforms_of_any_size_match_scipy(batch):
    for size in range(1, 75) if SCALE > 1 else (1, 15, 74):
        z, x = noise(3, size, dtype=complex), noise(3, size)
        graph = Graph()
        zs, xs = graph.input("z", width=size), graph.input("x", width=size)
        signals = zs >> b.FFT(size), zs >> b.IFFT(size), zs >> b.DCT4(size), xs >> b.RealFFT(size)
        for k, y in enumerate([*signals, zs >> b.Select(slice(size // 2 + 1)) >> b.RealIFFT(size)]):
            graph.output(f"y{k}", y)
        wanted = fft.fft(z), fft.ifft(z), fft.dct(z, 4, norm="ortho"), fft.rfft(x)
        batch.expect(graph, z, x, wanted=(*wanted, fft.irfft(z[:, : size // 2 + 1], size)))
    batch.check()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@thorough
def test_every_function_matches_numpy(batch):
    for dtype in np.float32, np.complex128:
        inputs = list(noise(3, 40, dtype=dtype))
        inputs[1][:9], inputs[0][9] = inputs[0][:9], 0
        graph, wanted = Graph(), []
        signals = [graph.input(name) for name in "abc"]
        only_real = {"floor", "arctan2", "hypot", "remainder"}
        skipped = {"gain", "equal", "not_equal"} | (only_real if dtype is np.complex128 else set())
        functions = [(getattr(np, name), count) for name, count in FUNCTIONS.items() if name not in skipped]
        for k, (function, count) in enumerate([*functions, (lambda a: 1 - a**3 + (a + 9) ** -7, 1)]):
            if not function.__name__.startswith("logical"):
                graph.output(f"y{k}", function(*signals[:count]))
                y = function(*inputs[:count])
                wanted.append(y.astype(float) if y.dtype == bool else y)
        batch.expect(graph, *inputs, wanted=tuple(wanted))
    batch.check()
    batch.check_syntax("g++", "-x", "c++")


@thorough
def test_rate_changes_carriers_and_moving_taps(batch):
    x, taps = noise(1500), signal.firwin(161, 0.1)
    chain = b.Interpolator(8) >> b.FIR(taps) >> b.Decimator(7)
    batch.expect(chain, x, wanted=signal.upfirdn(taps, x, 8, 7)[: -(-1500 * 8 // 7)])
    batch.expect(graphs.resampler(up=1.00017, down=1), noise(1500, dtype=np.complex64))
    batch.expect(b.Mixer([0.123456789, -0.3], 0.5), x)
    batch.expect(b.Delay(700), x, wanted=np.r_[np.zeros(700), x[:800]])
    delays = np.r_[np.nan, 9 + 6 * noise(1499)]
    batch.expect(b.VariableDelay(20), x, delays)
    batch.check()


@thorough
def test_long_filters_go_through_the_fft_and_sections_through_a_table(batch):
    x, taps = noise(1500), noise(1100) / 30
    batch.expect(b.FIR(taps), x, wanted=signal.lfilter(taps, 1, x))
    z = noise(1500, dtype=np.complex64)
    batch.expect(b.FIR(taps * 1j), z, wanted=signal.lfilter(taps * 1j, 1, z))
    sos = signal.butter(20, 0.3, output="sos")
    batch.expect(b.SOS(sos), x, wanted=signal.sosfilt(sos, x))
    batch.check()
    first, _, last = ((batch.folder / name).read_text() for name in batch.sources)
    assert "fft_" in first and "_sections[5][8]" in last


@thorough
def test_setters_retune_as_the_stream_does(batch):
    sos, other = signal.butter(4, 0.2, output="sos"), 3 * signal.butter(4, 0.4, output="sos")
    changes = [
        (b.Gain(0), {"gain": 0.5}, 40),
        (b.FIR(np.r_[0, noise(19)]), {"taps": noise(20)}, 0),
        (b.SOS(sos), {"sos": other}, 30),
        (b.Resonator([100, 300], 0.1j, fs=8000), {"frequency": [700, 50], "gain": 0.2 - 0.1j}, 0),
        (b.Mixer(100, 0.5, fs=8000), {"frequency": -900, "phase": 2}, 25),
        (b.Formula("a * tanh(x + c) + 2", a=2, c=[1, 3]), {"a": -1, "c": [0, 0.5]}, None),
    ]
    graph, x, calls = Graph(), noise(200), ""
    given = graph.input("x")
    for k, (block, values, ramp) in enumerate(changes):
        graph.output(f"y{k}", given >> block.replace(name=f"knob{k}"))
        flat = [numbers(np.ravel(v) * 1.0).tolist() for v in values.values()]
        listed = [f"(double[]){{{str(v)[1:-1]}}}" if len(v) > 1 else str(v[0]) for v in flat]
        calls += f"$_set_knob{k}({', '.join(['state', *listed, *[str(ramp)] * (ramp is not None)])});"
    names = [f"knob{k}" for k in range(len(changes))]
    stream = graph.compile(tunable=names)
    before = stream.process(x[:70])
    for name, (_, values, ramp) in zip(names, changes, strict=True):
        stream.retune(name, **values, **({"ramp": ramp} if ramp else {}))
    wanted = tuple(map(np.concatenate, zip(before, stream.process(x[70:]), strict=True)))
    batch.expect(graph, x, wanted=wanted, tunable=names, between=(70, calls))
    batch.check()
    batch.check_syntax("g++", "-x", "c++")


def peak(x, state, params):
    state[0] = max(abs(x), params[0] * state[0])
    return state[0]


def late(x, state, params):
    y, state[0] = state[0], x
    return y


def test_custom_blocks_call_the_functions_that_the_header_declares(batch):
    x = noise(300)
    held = np.maximum.accumulate(np.r_[9, abs(x)][:, None] / (decay := np.array([0.9, 0.5])) ** np.c_[0:301])
    supplied = (
        "double $_meter_step(double x, double *s, const double *p) { return *s = fmax(fabs(x), *p * *s); }"
    )
    meter = b.Custom(peak, state=[9.0], params=decay[:, None], name="meter")
    batch.expect(meter, x, wanted=(held * decay ** np.c_[0:301])[1:], supplied=supplied)
    graph = Graph()
    back = graph.feedback()
    y = graph.input("x") + 0.5 * (back >> b.Custom(late, state=1, feedthrough=False, name="late"))
    back.close(y)
    graph.output("y", y)
    supplied = "double $_late_step(double x, double *s, const double *p) { double y = *s; *s = x; return y; }"
    batch.expect(graph, x, wanted=signal.lfilter([1], [1, -0.5], x), supplied=supplied)
    supplied = "void $_swap_step(const double x[4], double y[4], double *s, const double *p) "
    supplied += "{ for (int k = 0; k < 4; k++) y[k] = x[k ^ 2]; }"
    z, frames = noise(9, 2, dtype=np.complex64), Graph()
    frames.output(
        "y", frames.input("z", width=2) >> b.Custom(lambda x, y, state, params: 0, width=2, name="swap")
    )
    batch.expect(frames, z, wanted=z[:, ::-1], supplied=supplied)
    batch.check()


def test_a_bad_index_is_counted_and_reads_nothing_outside_the_table(batch):
    table = b.Lookup([[1.0, 2], [3, 4]], follows=[[1, 1], [1, 0]])
    index, rows = np.array([1, 0, 7, np.nan, -1e30, 0.5, 1, 1]), [1, 0, 0, 0, 0, 0, 1, 1]
    batch.expect(table, index, wanted=table.table[rows], between=(8, "if (state->faults != 5) abort();"))
    batch.check()


def test_no_name_breaks_out_and_the_text_is_the_same_every_time(batch, tmp_path):
    names = ["*/ #error", "/* ??/\n\\", "int", "y0", "NAN", "x‮", "ω₀", "1", "state", "a b", "a_b", "__"]
    graph = Graph("*/ oops \\")
    x = graph.input("*/ in")
    for name in names:
        graph.output(
            name.replace("/", "|") + " ",
            x >> b.FIR(noise(9), name=name.replace("/", "|") + "*") >> b.Decimator(2),
        )
    batch.expect(graph, noise(50), wanted=(signal.upfirdn(noise(9), noise(50), 1, 2)[:25],) * len(names))
    batch.check()
    first, second = (
        [path.read_text("ascii") for path in graph.export_c(tmp_path / "my bank.c")] for _ in range(2)
    )
    assert first == second and "void my_bank_reset(my_bank_state *state);" in first[1]


def test_a_long_filter_is_a_table_and_a_loop_and_its_header_has_the_facts(tmp_path):
    source, header = Graph.of(b.FIR(signal.firwin(127, 0.1), name="Low pass") >> b.Decimator(8)).export_c(
        tmp_path / "d.c"
    )
    _, table, rest = source.read_text().partition("low_pass_taps[127]")
    assert table and rest.count("\n") < 100
    stated = int(re.search(r"([\d,]+) bytes of state", header.read_text())[1].replace(",", ""))
    assert all(
        fact in header.read_text() for fact in ("rate 1/8", "Delay: about 63 input samples", "D_MEMORY 126")
    )
    (tmp_path / "size.c").write_text(f'#include "d.h"\nint fits[sizeof(d_state) == {stated} ? 1 : -1];\n')
    call(tool("gcc"), "-fsyntax-only", tmp_path / "size.c")


@pytest.mark.parametrize(
    ("graph", "delay"),
    [
        (graphs.cic(4, 16, bits=8), "about 30 input samples"),
        (b.Interpolator(4) >> b.FIR(signal.firwin(81, 0.2)) >> b.Decimator(5), "about 10 input samples"),
        (graphs.pr_fifb([0.1, 0.2]).round_trip, "4 input samples"),
        (b.Delay(3) >> b.Magnitude(), "3 input samples"),
        (b.IIR([1], [1, -0.5]), "about 0.3 input samples"),
        (b.IIR([1], np.r_[1, np.zeros(4095), -0.1]), "0 input samples"),
        (b.IIR([1], [1, -1]), "that of the blocks as drawn"),
    ],
)
def test_the_header_states_the_delay_where_there_is_one(graph, delay, tmp_path):
    assert f"Delay: {delay}" in Graph.of(graph).export_c(tmp_path / "bank.c")[1].read_text()


def test_a_caution_is_given_at_the_line_of_the_call_and_kept_in_the_header(tmp_path):
    with pytest.warns(UserWarning, match="cannot hold the largest words") as caught:
        _, header = graphs.cic(4, 16, bits=16).export_c(tmp_path / "bank.c")
    assert caught[0].filename == __file__ and "Caution: output" in header.read_text()


def test_a_refusal_names_the_cause_and_writes_nothing(tmp_path):
    mixed = Graph()
    x = mixed.input("x")
    mixed.output("y", (x + (x >> b.Quantizer(60))) >> b.Quantizer(8, name="odd"))
    with pytest.raises(GraphError, match=r"'odd'.*put a Quantizer"):
        mixed.export_c(tmp_path / "a.c")
    gain = Graph.of(b.Gain(2))
    for name, dtype, message in [
        ("a.h", np.float32, r"must end in \.c"),
        ('a".c', np.float32, "#include"),
        ("math.c", np.float32, "would hide"),
        ("a.c", np.int8, "cannot be int8"),
        ("a.c", "q15", "cannot be 'q15'"),
    ]:
        with pytest.raises(ValueError, match=message):
            gain.export_c(tmp_path / name, dtype)
    (tmp_path / "a.h").mkdir()
    with pytest.raises(IsADirectoryError):
        gain.export_c(tmp_path / "a.c")
    assert [path.name for path in tmp_path.iterdir()] == ["a.h"]
