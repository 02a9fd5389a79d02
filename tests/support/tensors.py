"""Arrays as `Graph.run` takes them, to and from the tensors of `Graph.to_torch`."""

import math

import numpy as np
import torch

from support.random_wiring import several

torch.set_num_threads(1)


def tensor(x):
    """A batch of one, with time last."""
    return torch.tensor(np.asarray(x).T)[None]


def arrays(outputs):
    """The first of the batch of each output, with time first."""
    return [y[0].detach().numpy().T for y in several(outputs)]


def run(module, inputs):
    return arrays(module(*map(tensor, inputs)))


def streamed(module, inputs, sizes=(1, 3, 0, 2, 40)):
    """The outputs for as many whole periods as the inputs hold, fed in chunks of these `sizes` in turn."""
    stream = module.streaming()
    state, pieces, start = stream.initial_state(1), [], 0
    periods = len(inputs[0]) // stream.period
    each = [round(len(x) * stream.period / len(inputs[0])) for x in inputs]
    for size in sizes * math.ceil(periods / sum(sizes)):
        stop = min(start + size, periods)
        y, state = stream(
            *(tensor(x[start * n : stop * n]) for x, n in zip(inputs, each, strict=True)), state
        )
        pieces.append(arrays(y))
        start = stop
    return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]


def assert_same(found, wanted, tolerance=1e-11):
    """Compare outputs, relative to the largest sample of each."""
    wanted = wanted if isinstance(wanted, list) else several(wanted)
    assert [y.shape for y in found] == [y.shape for y in wanted]
    for y, want in zip(found, wanted, strict=True):
        scale = np.abs(want).max(initial=0) or 1
        np.testing.assert_allclose(y, want, rtol=0, atol=tolerance * scale, equal_nan=False)


def check_gradients(module, inputs):
    """Hold the gradients for the inputs and every parameter against differences."""
    names = [name for name, _ in module.named_parameters()]

    def function(*values):
        y = torch.func.functional_call(module, dict(zip(names, values, strict=False)), values[len(names) :])
        return torch.cat([each.flatten() for each in several(y)])  # since some may be constant

    values = [p.detach().clone().requires_grad_() for p in module.parameters()]
    assert torch.autograd.gradcheck(function, (*values, *inputs), fast_mode=True)
