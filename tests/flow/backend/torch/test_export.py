"""Modules under torch.compile, and exported to ONNX."""

import numpy as np
import onnxruntime
import pytest
import torch
from scipy import signal

import blocks as b
import graphs
from flow import Graph
from support.random_wiring import several

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def echo():
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    y = x + np.tanh(back >> b.Delay(200) >> b.Gain(0.5, name="h"))
    back.close(y)
    graph.output("y", y)
    return graph


def receiver():
    graph = Graph()
    x = graph.input("x") >> b.Mixer(0.1234, name="h") >> b.FIR(signal.firwin(16, 0.25)) >> b.Decimator(4)
    graph.output("level", np.log(np.abs(x) + 1) >> b.StateVariable("lowpass", 0.01, name="h"))
    graph.output("words", np.real(x) >> b.Quantizer(8))
    return graph


def all_in_one():
    return graphs.pqmf(4).round_trip >> graphs.stft("hann", 64, 128).round_trip >> b.IIR([0.01], [1, -0.99])


GRAPHS = {
    "all in one": (all_in_one, ["window"]),
    "stft": (lambda: graphs.stft("hann", 64, 256).round_trip, ["w[n]"]),
    "biquads": (lambda: Graph.of(b.SOS(signal.butter(4, 0.002, output="sos"), name="h")), ["h"]),
    "fourth order": (lambda: Graph.of(b.IIR(*signal.butter(4, 0.01), name="h")), ["h"]),
    "receiver": (receiver, ["h"]),
    "echo": (echo, ["h"]),
}


def made(name):
    make, trainable = GRAPHS[name]
    return make().to_torch(trainable).eval()


def noise(*shape, dtype=torch.float32):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(shape[-1]))


def exported(module, *inputs, **options):
    """A function that runs the module's ONNX form in ONNX Runtime."""
    program = torch.onnx.export(module.eval(), inputs, verbose=False, **options)
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads, settings.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), settings)
    names = [port.name for port in session.get_inputs()]
    return lambda *given: session.run(None, dict(zip(names, map(np.asarray, given), strict=True)))


def assert_same(found, wanted):
    """A few tens of roundings in single precision lie between the two."""
    for y, want in zip(found, several(wanted), strict=True):
        want = want.detach().numpy()
        np.testing.assert_allclose(y, want, rtol=0, atol=5e-6 * np.abs(want).max())


@pytest.mark.parametrize("name", ["biquads"])
def test_the_whole_module_runs_in_onnx_runtime(name):
    module, x = made(name), noise(2, 601)
    assert_same(exported(module, x)(x), module(x))


def test_exporting_a_long_trainable_section_warns():
    module, x = made("fourth order"), noise(2, 601)
    with pytest.warns(UserWarning, match="'h' is above second order"):
        function = exported(module, x)
    assert_same(function(x), module(x))


@pytest.mark.parametrize("name", ["stft", "receiver", "echo"])
def test_the_streaming_module_runs_in_onnx_runtime(name):
    module, x = made(name), noise(2, 576)
    stream = module.streaming()
    state, pieces = stream.initial_state(2), []
    step = exported(stream, x[:, :192], state)
    for chunk in x.split(192, 1):
        *outputs, state = step(chunk, state)
        pieces.append(outputs)
    assert_same([np.concatenate(parts, -1) for parts in zip(*pieces, strict=True)], module(x))


@pytest.mark.parametrize("name", ["all in one"])
def test_an_exported_module_takes_any_length_and_batch(name):
    module, free = made(name), torch.export.Dim.DYNAMIC
    function = exported(module, noise(2, 601), dynamic_shapes={"inputs": ({0: free, 1: free},)})
    for x in noise(1, 300), noise(3, 5000):
        assert_same(function(x), module(x))


def test_an_inverse_stft_takes_its_complex_input_as_pairs():
    stream = graphs.stft("hann", 100, 400).synthesis.to_torch().streaming()
    z, state = noise(1, 201, 6, dtype=torch.complex64), stream.initial_state(1)
    assert_same(exported(stream, z, state)(torch.view_as_real(z), state), stream(z, state))


@pytest.mark.parametrize("name", ["all in one", "echo", "fourth order"])
def test_a_module_compiles_as_one_graph(name):
    torch.compiler.reset()
    module, x = made(name), noise(2, 400).requires_grad_()
    results = []
    for function in torch.compile(module, backend="aot_eager", fullgraph=True), module:
        y = several(function(x))[0]
        gradients = torch.autograd.grad(y.square().sum(), [x, *module.parameters()])
        results.append([y, *(each.float() for each in gradients)])  # the precision that they were found in
    torch.testing.assert_close(*results)
