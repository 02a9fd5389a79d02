"""What a module takes and gives, its parameters, its refusals, and its page and example in the manual."""

import copy
import pickle
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import signal

import blocks as b
import graphs
from blocks.model import FUNCTIONS, Expression
from blocks.model._tracing.rule import DERIVATIVES
from flow import Graph, GraphError
from flow._backend.torch.formulas import OF_COMPLEX, OF_RULES, Value, applied
from support.tensors import assert_same, run, tensor

ROOT = Path(__file__).resolve().parents[4]
X = torch.randn(2, 3, 240, generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def graph():
    """A convolution, a recursive filter, a mixer and a large transform."""
    return Graph.of(
        b.FIR(signal.firwin(24, 0.3), name="H₀(z)")
        >> b.Decimator(2)
        >> b.IIR([0.1], [1, -0.9], name="pole")
        >> b.Framer(128, 4)
        >> b.RealFFT(128)
        >> b.Mixer(0.1)
    )


def test_leading_axes_are_a_batch(graph):
    module = graph.to_torch()
    assert_same([module(X.double())[1, 2].numpy().T], graph.run(X[1, 2].double().numpy()))
    assert module(X[0, 0]).shape == (65, 30)
    assert module(X[:0]).shape == (0, 3, 65, 30)
    assert module(X[..., :0]).shape == (2, 3, 65, 0)


def test_inputs_at_several_rates_last_as_long_as_the_shortest_and_their_batches_broadcast():
    graph = Graph()
    graph.output("y", (graph.input("fast") >> b.Decimator(3)) * graph.input("slow", width=2))
    fast, slow = X[0].double(), torch.arange(100).reshape(2, 50)
    assert_same([graph.to_torch()(fast, slow)[1].numpy().T], graph.run(fast[1].numpy(), slow.numpy().T))
    stream = graph.to_torch().streaming()
    with pytest.raises(ValueError, match="'slow' needs 80 samples, not 50"):
        stream((fast, slow), stream.initial_state(3))


def test_autocast_and_short_types_cost_no_digits_inside(graph):
    module = graph.to_torch(["H₀(z)"])
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(module(X), graph.to_torch()(X).detach())
        y = module(X.bfloat16())
    assert torch.equal(y, module(X.bfloat16().float()))
    assert graphs.pqmf(2).round_trip.to_torch()(X.half()).dtype == torch.float16


def test_no_change_of_type_rounds_a_fixed_coefficient_and_double_rounds_none(graph):
    x = X[0, 0].double().numpy()
    assert_same(run(graph.to_torch().half().double(), [x]), graph.run(x), 1e-14)
    module = graph.to_torch(["H₀(z)", "pole"]).double()
    assert_same(run(module, [x]), graph.run(x), 1e-14)
    assert np.array_equal(module.to_graph().run(x), graph.run(x))


def test_a_module_is_copied_pickled_and_loaded(graph):
    module = graph.to_torch(["H₀(z)", "pole"])
    assert list(module.state_dict()) == ["blocks.H0_z.taps", "blocks.pole.b", "blocks.pole.a"]
    with torch.inference_mode():  # whose tensors could not be kept for a gradient
        before = module(X)
    module(X).abs().sum().backward()
    torch.optim.SGD(module.parameters(), 1e-7).step()
    fresh = graph.to_torch(["H₀(z)", "pole"])
    fresh.load_state_dict(module.state_dict())
    assert not torch.equal(module(X), before)
    for other in fresh, copy.deepcopy(module), pickle.loads(pickle.dumps(module)):
        assert torch.equal(other(X), module(X))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("size", [128, 129])
def test_the_real_fft_has_every_kind_of_derivative(size):
    module = Graph.of(b.Framer(size, 40) >> b.RealFFT(size, norm="forward")).to_torch()
    x = X[0, :2].double().requires_grad_()
    assert torch.autograd.gradcheck(module, x, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda x: module(x).abs().square(), x, fast_mode=True)
    torch.testing.assert_close(torch.vmap(module)(x), module(x))


def test_gradients_flow_through_the_state(graph):
    module, x = graph.to_torch(["pole"]), X[0].double().requires_grad_()
    stream = module.streaming()
    _, state = stream(x[:, :80], stream.initial_state(3))
    late, wanted = stream(x[:, 80:], state)[0], module(x)[..., 10:]
    torch.testing.assert_close(
        *(torch.autograd.grad(y.real.sum(), [x, *module.parameters()]) for y in (late, wanted))
    )


def test_uses_of_one_name_share_their_coefficients_so_lifting_stays_perfect():
    graph, step = Graph(), b.FIR([0.5, 0.5], name="predict")
    even, odd = graph.input("even"), graph.input("odd")
    graph.output("y", (odd - (even >> step)) + (even >> step))
    module = graph.to_torch(["predict"])
    (taps,) = module.parameters()
    taps.data += 1
    torch.testing.assert_close(module(X[0], X[1]), X[1])
    assert_same([module.to_graph().run(*X[:, 0].double().numpy())], [X[1, 0].double().numpy()])


@pytest.mark.parametrize("overflow", ["saturate", "wrap", "none"])
@pytest.mark.parametrize("rounding", ["nearest", "away", "floor", "zero", "half_up"])
def test_a_quantizer_gives_the_words_and_passes_the_gradient_straight_through(rounding, overflow):
    block = b.Quantizer(4, 0.3, rounding=rounding, overflow=overflow)
    x = np.arange(-40, 41) * 0.3 / 32
    given = tensor(x).requires_grad_()
    y = Graph.of(block).to_torch()(given)
    assert np.array_equal(y[0].detach(), Graph.of(block).run(x))
    assert torch.autograd.grad(y.sum(), given)[0].tolist() == [[1] * 81]


def test_an_index_that_the_stream_refuses_gives_nan():
    module = Graph.of(b.Lookup([5.0, 7.0], follows=[[0, 1], [1, 1]])).to_torch()
    np.testing.assert_equal(
        module(torch.tensor([0, 1, 0, 0, 1, 2, 0.5])).tolist(), [5, 7, 5, np.nan, 7, np.nan, np.nan]
    )


@pytest.mark.parametrize("function", FUNCTIONS)
def test_each_function_of_a_formula_is_numpys(function):
    leaves = tuple(Expression("input", position=k) for k in range(FUNCTIONS[function]))
    rng = np.random.default_rng(0)
    for last_complex in range(-1, len(leaves) if function in OF_COMPLEX else 0):
        values = [rng.integers(-3, 4, 60) / 1.25 for _ in leaves]
        values = [
            x + 1j * rng.integers(-2, 3, 60) / 1.7 if k == last_complex else x for k, x in enumerate(values)
        ]
        given = [
            Value(torch.tensor(x.real), torch.tensor(x.imag) if x.dtype == complex else None) for x in values
        ]
        found, wanted = applied(function, given), Expression(function, leaves).evaluate(values, [])
        finite = np.isfinite(wanted)
        assert (found.imag is not None) == np.iscomplexobj(wanted)
        y = found.real if found.imag is None else torch.complex(*found)
        np.testing.assert_allclose(y.numpy()[finite], wanted[finite], rtol=1e-13, atol=1e-14)


def test_every_function_of_a_rule_has_a_row():
    assert set(DERIVATIVES) <= set(OF_RULES)


def test_a_magnitude_of_zero_has_a_gradient():
    x = torch.zeros(4, requires_grad=True)
    Graph.of(b.Gain(1j) >> b.Magnitude()).to_torch()(x).sum().backward()
    assert x.grad.tolist() == [0] * 4


def test_a_mixer_keeps_its_phase_late_in_a_stream():
    stream = Graph.of(b.Mixer(1 / 7)).to_torch().streaming()
    state = stream.initial_state(1)
    state[0, 0] = 7 * 10**8  # the clock
    y, _ = stream(torch.ones(1, 7).double(), state)
    np.testing.assert_allclose(y[0], np.exp(2j * np.pi * np.arange(7) / 7), atol=1e-11)


def test_bad_calls_say_what_is_wrong(graph):
    module, lanes = graph.to_torch(["pole"]), Graph.of(b.FFT(4)).to_torch()
    stream = module.streaming(complex=False)
    for call, kind, reason in [
        (lambda: graph.to_torch(["poles"]), GraphError, "no block called 'poles'"),
        (lambda: graph.to_torch(["Decimator1"]), GraphError, "'Decimator1' has no coefficients"),
        (lambda: module.block("H₀(z)"), GraphError, "is not trainable"),
        (lambda: module(X, X), TypeError, "one tensor for each input"),
        (lambda: module(X.numpy()), TypeError, "must be a tensor"),
        (lambda: module(X * 1j), GraphError, "'RealFFT1'"),
        (lambda: lanes(X), ValueError, r"\(\.\.\., 4, time\), not \(2, 3, 240\)"),
        (lambda: stream(X[0, :, :9], stream.initial_state(3)), ValueError, "a multiple of 8 samples, not 9"),
        (lambda: stream(X[0], stream.initial_state(2)), ValueError, r"initial_state\(3\)"),
        (lambda: stream(X[0], X[0]), ValueError, "must be the state"),
    ]:
        with pytest.raises(kind, match=reason):
            call()


def test_the_examples_of_the_manual_run():
    torch.manual_seed(0)
    page = (ROOT / "docs" / "pytorch.md").read_text("utf-8")
    exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", page)), {"__name__": "__main__"})


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_the_denoiser_learns_still_reconstructs_and_streams_in_onnx():
    figures = runpy.run_path(str(ROOT / "examples" / "learned_denoiser.py"))["learned_denoiser"]()
    # Keeping one band in eight gains 9 dB, and keeping all three that may hold a tone only 4.
    assert figures["SNR of the output, dB"] > figures["SNR of the input, dB"] + 7
    assert figures["error of the learned bank, dB"] < -45
    assert figures["error of the learned bank, dB"] != figures["error of the designed bank, dB"]
    assert figures["largest difference of the ONNX stream"] < 1e-5


@pytest.mark.parametrize("kinds", [(torch.float64, torch.complex128), (torch.complex128, torch.float64)])
def test_a_stream_refuses_to_change_between_real_and_complex(kinds):
    stream = Graph.of(b.FIR([1, 2, 3])).to_torch().streaming()
    _, state = stream(X[0].to(kinds[0]), stream.initial_state(3))
    with pytest.raises(RuntimeError, match="both real and complex chunks"):
        stream(X[0].to(kinds[1]), state)


def test_a_magnitude_has_the_range_of_its_type():
    z = torch.tensor([3e-25 + 4e-25j, 3e20 + 4e20j, 0], dtype=torch.complex64)
    found = Graph.of(b.Magnitude()).to_torch()(z)
    torch.testing.assert_close(found, torch.tensor([5e-25, 5e20, 0]), rtol=2e-7, atol=0)


def test_a_compressed_magnitude_has_no_gradient_in_silence():
    z = torch.zeros(4, dtype=torch.complex64, requires_grad=True)
    Graph.of(b.Formula("abs(x) ** 0.3")).to_torch()(z).sum().backward()
    assert not z.grad.any()
