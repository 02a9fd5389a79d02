"""Whole banks, each form of a matrix, and each way round a loop."""

import mpmath
import numpy as np
import pytest
import torch
from scipy import signal
from torch.utils._python_dispatch import TorchDispatchMode

import blocks as b
import graphs
from flow import Graph
from support.random_wiring import several
from support.tensors import assert_same, check_gradients, run, streamed, tensor

RNG = np.random.default_rng(0)
X = RNG.standard_normal(3001)
DB2 = np.array([1 + 3**0.5, 3 + 3**0.5, 3 - 3**0.5, 1 - 3**0.5]) / 32**0.5

BANKS = {
    "pqmf": lambda: graphs.pqmf(4),
    "mpeg1": graphs.mpeg1,
    "stft": lambda: graphs.stft("hann", 64, 256),
    "stft of an odd size": lambda: graphs.stft("hann", 50, 175),
    "mdct": lambda: graphs.mdct("sine", 128),
    "channelizer": lambda: graphs.channelizer(1024, 128, 96),
    "wavelet tree": lambda: graphs.wavelet_tree(graphs.cqf(DB2), 3),
    "lattice": lambda: graphs.rotation_lattice([0.3, -0.5, 1.0]),
    "gammatone": lambda: graphs.gammatone(8000, 500, 3000),
    "crossover": lambda: graphs.crossover([0.01, 0.1]),
    "resonators": lambda: graphs.pr_fifb([0.1, 0.2, 0.3]),
}


class Recorded(TorchDispatchMode):
    """Notes each operation, with the size of its result."""

    def __init__(self):
        super().__init__()
        self.names, self.sizes = [], []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.names.append(function.overloadpacket.__name__)
        self.sizes.append(result.numel() if isinstance(result, torch.Tensor) and not function.is_view else 0)
        return result


def recorded(module, x):
    module(x)
    with Recorded() as record:
        module(x)
    return record


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", BANKS)
def test_a_bank_gives_the_samples_of_the_stream(name):
    bank = BANKS[name]()
    channels = list(several(bank.analysis.run(X)))
    assert_same(run(bank.analysis.to_torch(), [X]), channels)
    assert_same(run(bank.synthesis.to_torch(), channels), bank.synthesis.run(*channels))
    module, y = bank.round_trip.to_torch(), bank.round_trip.run(X)
    assert_same(run(module, [X.astype(np.float32)]), y, 2e-6)
    (found,) = streamed(module, [X], (1, 7, 300))
    assert_same([found], [y[: len(found)]])


FORMS = {
    "a long filter, by FFT": b.FIR(RNG.standard_normal(2500)),
    "a long decimating filter": b.FIR(RNG.standard_normal(6000)) >> b.Decimator(2),
    "filters lane by lane": b.Framer(200, 50) >> b.FIR(RNG.standard_normal((200, 9))),
    "a delay for each lane": b.Delay(list(range(0, 700, 7))),
    "far taps": b.FIR(np.r_[1, np.zeros(2000), -0.5]),
    "a delay beyond the end": b.Delay(5000),
    "a resampler": b.Resampler(signal.firwin(1600, 1 / 160), 160, 147),
    "a large complex DCT": b.Gain(1j + 0.5) >> b.Framer(100) >> b.DCT4(100),
    "a large FFT": b.Framer(96) >> b.FFT(96, norm="ortho") >> b.IFFT(96),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_of_a_matrix(name):
    graph = Graph.of(FORMS[name])
    module, y = graph.to_torch(), graph.run(X)
    assert_same(run(module, [X]), y)
    assert_same(run(module, [X.astype(np.float32)]), y, 2e-6)
    (found,) = streamed(module, [X], (1, 500))
    assert_same([found], [y[: len(found)]])
    check_gradients(module, [tensor(X).requires_grad_()])


@pytest.mark.parametrize("chain", [lambda h: h >> b.Decimator(8), lambda h: b.Interpolator(8) >> h])
def test_a_trainable_filter_beside_a_rate_changer_is_one_convolution_at_the_low_rate(chain):
    module = Graph.of(chain(b.FIR(signal.firwin(64, 1 / 8), name="h"))).to_torch(["h"])
    x = torch.zeros(1, 80_000)
    record = recorded(module, x)
    assert record.names.count("convolution") == 1
    # The input is padded once, and nothing but the result is at the output's rate.
    assert sum(record.sizes) < 1.2 * (x.numel() + module(x).numel())


def loop(*inside):
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    y = x + (back >> b.Chain(inside))
    back.close(y)
    graph.output("y", y)
    return graph


FAST_LOOPS = {
    "a short comb": loop(b.Delay(40), b.Gain(0.9, name="g")),
    "a long comb": loop(b.Delay(700), b.Gain(0.9, name="g")),
    "a damped string": loop(b.Delay(300), b.IIR([0.4], [1, -0.5], name="g")),
    "a long filter fed back": loop(b.Delay(1), b.FIR(RNG.uniform(-1, 1, 200) / 150, name="g")),
    "a saturating echo": loop(
        b.Delay(250), b.IIR([0.4], [1, -0.5]), b.Formula("tanh(a * x)", a=1.2, name="g")
    ),
    "two rates": loop(b.Decimator(3), b.Delay(1), b.Interpolator(3), b.FIR([0.3, 0.2, 0.1], name="g")),
    "an initial value": loop(b.Delay(2, initial=3), b.Gain(0.9, name="g")),
    "a mixer": loop(b.Delay(1), b.Mixer(0.2), b.Gain(0.9, name="g")),
    "a delay in the taps": loop(b.FIR([0, 0.5, 0.2], name="g")),
    "a long numerator": Graph.of(b.IIR(RNG.standard_normal(300), [1, -0.9], name="g")),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", FAST_LOOPS)
def test_a_linear_or_long_loop_takes_far_fewer_operations_than_samples(name):
    graph = FAST_LOOPS[name]
    y = graph.run(X[:3000])
    for module in graph.to_torch(), graph.to_torch(["g"]):
        assert_same(run(module, [X[:3000]]), y)
    assert_same(streamed(module, [X[:3000]], (5, 411)), y)
    products = [
        name for name in recorded(module, tensor(X)).names if "mm" in name or name in ("mul", "convolution")
    ]
    assert len(products) < len(X) / 3
    check_gradients(module, [tensor(X[:800]).requires_grad_()])


@pytest.mark.parametrize(
    "inside",
    [
        [b.Delay(1)],
        [b.Decimator(2), b.Delay(1), b.Interpolator(2)],
        [b.Framer(3), b.OverlapAdd(3), b.Delay(1)],
    ],
)
def test_a_short_nonlinear_loop_warns_and_is_right(inside):
    graph = loop(*inside, b.Formula("tanh(a * x)", a=0.8, name="soft"))
    with pytest.warns(UserWarning, match="'soft'.* sample by sample"):
        module = graph.to_torch(["soft"])
    assert_same(run(module, [X[:61]]), graph.run(X[:61]))
    assert_same(streamed(module, [X[:60]]), graph.run(X[:60]))
    check_gradients(module, [tensor(X[:13]).requires_grad_()])


def exactly(sections, x):
    """Recursive filters in series, each as (b, a), in 40 digits."""
    with mpmath.workdps(40):
        for numerator, denominator in sections:
            y = []
            for n in range(len(x)):
                total = mpmath.fdot(
                    numerator, x[n::-1] if n < len(numerator) else x[n : n - len(numerator) : -1]
                )
                y.append(total - mpmath.fdot(denominator[1:], y[: -len(denominator) : -1]))
            x = y
        return np.array(x, float)


NARROW = {
    "low-pass": [np.split(row, 2) for row in signal.butter(4, 5, fs=48000, output="sos")],
    "high-pass": [np.split(row, 2) for row in signal.butter(4, 5, "high", fs=48000, output="sos")],
    "band-pass": [np.split(row, 2) for row in signal.butter(2, [22, 28], "band", fs=48000, output="sos")],
    "sixth order in one piece": [signal.butter(6, 0.01)],
}


@pytest.mark.parametrize("name", NARROW)
def test_a_narrow_filter_is_as_accurate_as_in_the_stream(name):
    x = np.random.default_rng(1).standard_normal(12000)
    graph = Graph.of(b.Chain([b.IIR(*section, name=f"s{k}") for k, section in enumerate(NARROW[name])]))
    true = exactly([(num.tolist(), den.tolist()) for num, den in NARROW[name]], x.tolist())
    allowed = np.abs(graph.run(x) - true).max()
    for module in graph.to_torch(), graph.to_torch([f"s{k}" for k in range(len(NARROW[name]))]):
        assert np.abs(run(module, [x])[0] - true).max() <= allowed


@pytest.mark.parametrize("cutoff", [5, 23995])
def test_a_wide_filter_that_has_become_narrow_is_as_accurate(cutoff):
    wide, narrow = (signal.butter(4, f, fs=48000, output="sos") for f in (9000, cutoff))
    module = Graph.of(b.SOS(wide, name="h")).to_torch(["h"])
    module.block("h").sos.data = torch.tensor(narrow)
    true = exactly([(row[:3].tolist(), row[3:].tolist()) for row in narrow], X.tolist())
    allowed = np.abs(module.to_graph().run(X) - true).max()
    assert np.abs(run(module, [X])[0] - true).max() <= allowed
    assert np.abs(streamed(module, [X], (700,))[0] - true).max() <= allowed


@pytest.mark.parametrize(
    ("order", "first", "last"), [(3, 0.3, 0.001), (4, 0.3, 0.002), (6, 0.3, 0.02), (6, 0.01, 0.98)]
)
def test_a_long_section_is_as_accurate_after_its_poles_have_moved(order, first, last):
    module = Graph.of(b.IIR(*signal.butter(order, first), name="h")).to_torch(["h"])
    section = signal.butter(order, last)
    module.block("h").b.data, module.block("h").a.data = map(torch.tensor, section)
    true = exactly([[each.tolist() for each in section]], X.tolist())
    allowed = np.abs(module.to_graph().run(X) - true).max()
    assert np.abs(run(module, [X])[0] - true).max() <= allowed
    assert np.abs(streamed(module, [X], (700,))[0] - true).max() <= allowed


def test_the_memory_of_a_recursive_filter_grows_in_proportion_to_the_signal():
    module = Graph.of(b.SOS(signal.butter(16, 0.2, output="sos"), name="h")).to_torch(["h"]).to("meta")
    short, long = (sum(recorded(module, torch.zeros(1, n, device="meta")).sizes) for n in (1 << 18, 1 << 24))
    assert long <= 64 * short and long < 12 << 24
