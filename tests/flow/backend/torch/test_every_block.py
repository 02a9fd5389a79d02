"""Every block of the test of all pairs, and random graphs of them, as PyTorch modules."""

import warnings

import numpy as np
import pytest
import torch

import blocks as b
from flow import GraphError
from support.every_block import EveryBlock
from support.pairs.case import NAME
from support.pairs.cases import CASES
from support.random_wiring import TYPES, RandomGraph, assert_close, several
from support.reference import evaluate
from support.scale import SCALE
from support.tensors import arrays, assert_same, check_gradients, run, streamed, tensor

HARD_SEEDS = [60]  # a map reads one that has no terms
FUNCTIONS = [name for name in CASES if name.startswith(("Custom", "own Function"))]
RUNNABLE = [name for name in CASES if name not in FUNCTIONS]
NO_GRADIENT = {"Quantizer", "Quantizer, on three lanes", "own smoother, plain Python"}
TRAINABLE = [name for name in RUNNABLE if CASES[name].retuned and name not in NO_GRADIENT]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", RUNNABLE)
def test_a_block_gives_the_reference_whole_and_in_chunks(name):
    case = CASES[name]
    module = case.graph.to_torch()
    assert_same(run(module, case.x), case.y)
    assert_same(run(module, [x.astype(np.float32) for x in case.x]), case.y, 1e-5)
    if module.streaming().period <= len(case.x[0]):
        assert_same(streamed(module, case.x), case.y)
    if case.takes_complex and case.linear:
        x = [x + 1j * other for x, other in zip(case.x, case.noise(1), strict=True)]
        assert_same(run(module, x), evaluate(case.graph, x))


@pytest.mark.parametrize("name", RUNNABLE)
def test_nothing_returns_to_the_host(name):
    """A tensor on the meta device has no values, so any step that asked for one would raise."""
    case = CASES[name]
    module = case.graph.to_torch([NAME] if name in TRAINABLE else []).to("meta")
    outputs = several(module(*(tensor(x).to("meta") for x in case.x)))
    assert [(y.device.type, y.shape) for y in outputs] == [("meta", tensor(y).shape) for y in case.y]


@pytest.mark.parametrize("name", TRAINABLE)
def test_a_block_follows_its_parameters_and_has_their_gradients(name):
    case = CASES[name]
    module = case.graph.to_torch([NAME])
    assert_same(run(module, case.x), case.y)
    with torch.no_grad():
        for key, values in case.retuned.items():
            getattr(module.block(NAME), key).copy_(torch.tensor(np.array(values)))
    wanted = evaluate(case.wired(case.changed(**case.retuned)), case.x)
    assert_same(run(module, case.x), wanted)
    assert_same(evaluate(module.to_graph(), case.x), wanted)
    if "Rounding" not in name:  # whose gradient is not its slope
        inputs = [tensor(x) for x in case.x]
        for x in inputs[: len(inputs) - bool(case.side)]:
            x.requires_grad_()
        check_gradients(module, inputs)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_python_function_is_refused_by_name(name):
    with pytest.raises(GraphError, match=f"'{NAME}' runs a Python function"):
        CASES[name].graph.to_torch()


@pytest.mark.parametrize("name", sorted(NO_GRADIENT))
def test_coefficients_without_a_gradient_are_refused_by_name(name):
    with pytest.raises(GraphError, match=f"'{NAME}'.*cannot be trainable"):
        CASES[name].graph.to_torch([NAME])


class NoFunctions(EveryBlock):
    def custom(self, x):
        return self.feed(b.Real(), x)


def quietly(graph, trainable=()):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the loop through")
        return graph.to_torch(trainable)


@pytest.mark.parametrize("seed", sorted({*range(24 * SCALE), *HARD_SEEDS}))
def test_random_graphs_match_the_reference(seed):
    dtype = TYPES[seed % 5]
    case = NoFunctions(seed, single=np.finfo(dtype).bits == 32, size=7, echoes=seed % 3 == 2)
    x = case.inputs(180, dtype)
    expected = case.expected([values.astype(np.result_type(dtype, float)) for values in x])
    module = quietly(case.graph)
    assert_close(run(module, x), expected, dtype)
    if module.streaming().period <= len(x[0]):
        found = streamed(module, x)
        assert_close(found, [y[: len(part)] for y, part in zip(expected, found, strict=True)], dtype)


@pytest.mark.parametrize("seed", range(12 * SCALE))
def test_random_graphs_learn_and_come_back(seed):
    case = RandomGraph(1000 + seed, size=6, echoes=seed % 3 == 2)
    nodes = case.graph.to_networkx().nodes(data="block")
    names = [name for name, block in nodes if isinstance(block, b.Block) and block.coefficients()]
    module = quietly(case.graph, names)
    x = case.inputs(90, TYPES[0] if seed % 2 else complex)
    x = [values.astype(np.result_type(values.dtype, float)) for values in x]
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in module.parameters():
            parameter *= 1 - 0.02 * torch.rand(parameter.shape, generator=generator)
    inputs = [tensor(values).requires_grad_() for values in x]
    assert_close(arrays(module(*inputs)), evaluate(module.to_graph(), x), np.float64)
    check_gradients(module, inputs)
