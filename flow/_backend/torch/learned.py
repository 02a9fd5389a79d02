"""The state-space form of a trainable loop, in a basis that follows its coefficients as they change."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from flow._backend.torch.precise import Precise, times
from flow._backend.torch.run import Builder, Run, exporting
from flow._backend.torch.state_space import DOUBLINGS, UNSTABLE, Matrices, basis_for, same_section, solved
from flow._errors import warn


class Changed(NamedTuple):
    """[[A, B], [C, D]] in another basis: `plain` for its gradient, and `precise` for its value.

    A row of states as drawn, times `into`, is in that basis, and `back` undoes that.
    """

    plain: Tensor
    precise: Precise
    into: Tensor
    back: Tensor


class Learned:
    """Works out the system of the loop through the block `name` from its trainable coefficients."""

    def __init__(self, name: str, matrices: Matrices, states: int, builder: Builder) -> None:
        self.name, self.states, self.depth = name, states, matrices.depth
        self.arrays = [builder.numbers(matrices.equations), builder.numbers(matrices.results)]
        # The sections are found from where the weights are, since any of them may be zero at first.
        pattern = solved((matrices.equations.slots != 0) * 1.0, matrices.results, matrices.depth)
        together = same_section(pattern[:, :states, :states])
        self.has_long_sections = bool(together.sum(axis=2).max() > 2)
        self.mask = builder.numbers((together if self.has_long_sections else np.tril(together, -1)) * 1.0)
        if self.has_long_sections:
            initial = solved(builder.ledger.initial(matrices.equations), matrices.results, matrices.depth)
            basis = basis_for(initial[:, :states, :states])
            self.first_basis = [builder.numbers(array) for array in (basis, np.linalg.inv(basis))]

    def __call__(self, run: Run) -> Changed:
        equations, results = (run.numbers(numbers, torch.float64) for numbers in self.arrays)
        plain = solved(equations, results, self.depth)
        precise = solved(Precise.of(equations.detach()), Precise.of(results), self.depth)
        basis, inverse = self._basis(run, precise.high[:, : self.states, : self.states])
        left = Precise(_bordered(inverse.high, plain.shape[1], 1), _bordered(inverse.low, plain.shape[1], 0))
        right = _bordered(basis, plain.shape[2], 1)
        precise = times(left, times(precise, Precise.of(right)))
        plain = with_value(left.high @ plain @ right, precise.high)
        return Changed(plain, precise, inverse.high.transpose(1, 2), basis.transpose(1, 2))

    def _basis(self, run: Run, a: Tensor) -> tuple[Tensor, Precise]:
        """Return a basis in which the powers of `a` stay small, and its inverse."""
        mask, identity = run.numbers(self.mask, a.dtype), _identity(self.states, a)
        if not self.has_long_sections:
            shear = _shear(a) * mask
            return identity + shear, Precise.of(identity - shear)
        if exporting():  # ONNX cannot factor a matrix
            if not torch.compiler.is_dynamo_compiling():
                warn(
                    f"the trainable loop through '{self.name}' is above second order, so its export is right "
                    "only near its first coefficients; export module.to_graph().to_torch() instead"
                )
            basis, inverse = (run.numbers(numbers, a.dtype) for numbers in self.first_basis)
        else:
            basis = _present_basis(a * mask)
            inverse = torch.linalg.solve_triangular(basis, identity, upper=False)
        # One step of Newton's method gives the inverse its further digits.
        rough = Precise.of(inverse)
        missing = Precise.of(identity) + times(rough, Precise.of(-basis))
        return basis, rough + times(missing, rough)


def with_value(x: Tensor, value: Tensor) -> Tensor:
    """Return a tensor that has this `value`, and the gradient of `x`."""
    return value + (x - x.detach())


def _identity(size: int, like: Tensor) -> Tensor:
    places = torch.arange(size, device=like.device)
    return (places[:, None] == places).to(like.dtype)


def _bordered(x: Tensor, size: int, diagonal: int) -> Tensor:
    """Enlarge square matrices to this `size`, with a number on the rest of the `diagonal`."""
    states, more = x.shape[1], size - x.shape[1]
    rest = functional.pad(_identity(more, x) * diagonal, (states, 0, states, 0))
    return functional.pad(x, (0, more, 0, more)) + rest


def _shear(a: Tensor) -> Tensor:
    """Return for each two states whichever shear of −1, 0 and 1 makes their diagonal most even.

    For a narrow biquad that takes the difference or the sum of its states.
    """
    diagonal = (a * _identity(a.shape[1], a)).sum(2, keepdim=True)
    uneven, coupling = diagonal - diagonal.transpose(1, 2), a.transpose(1, 2)
    return (uneven * coupling).sign() * (uneven.abs() > coupling.abs()).to(a.dtype)


def _present_basis(power: Tensor) -> Tensor:
    """Return the square root of Σ Aᵏ·Aᵏᵀ that `basis_for` finds, without leaving the device."""
    basis = identity = _identity(power.shape[1], power)
    for _ in range(DOUBLINGS):
        power = torch.where(power.abs().amax((1, 2), keepdim=True) < UNSTABLE, power, 0)
        root, _ = torch.linalg.cholesky_ex(identity + power @ power.mT)
        basis, power = basis @ root, torch.linalg.solve_triangular(root, power @ root, upper=False)
        power = power @ power
    return basis
