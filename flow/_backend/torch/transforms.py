"""Fourier transforms and the DCT-IV of each frame."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from blocks.model import Op, Transform
from flow._backend.torch.formulas import elements_of, product, value_of
from flow._backend.torch.run import Builder, Run, exporting
from flow._ir.net import Node


def as_complex(elements: Tensor) -> Tensor:
    """Return the complex numbers whose parts alternate along the last axis."""
    pairs = elements.reshape(*elements.shape[:-1], elements.shape[-1] // 2, 2)
    # A view needs its pairs aligned in memory, which a compiler cannot be asked about.
    if torch.compiler.is_compiling() or not pairs.is_contiguous() or pairs.storage_offset() % 2:
        pairs = pairs.clone(memory_format=torch.contiguous_format)
    return torch.view_as_complex(pairs)


def as_pairs(z: Tensor) -> Tensor:
    """Return complex numbers as their parts, along a new last axis."""
    pairs = torch.view_as_real(z.resolve_conj())
    # The gradient is viewed as complex in turn, so it must not be a slice that starts within a pair.
    if torch.compiler.is_compiling():
        return pairs * 1
    if pairs.requires_grad:
        pairs.register_hook(_aligned)
    return pairs


def _aligned(pairs: Tensor | None) -> Tensor | None:
    return pairs.clone() if pairs is not None and pairs.storage_offset() % 2 else None


def _elements(z: Tensor) -> Tensor:
    return as_pairs(z).flatten(-2)


class _RealFFT(torch.autograd.Function):
    """`torch.fft.rfft`, giving elements. PyTorch's own gradient takes a complex FFT, which is slower."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, norm: str) -> Tensor:
        return torch.view_as_real(torch.fft.rfft(x, norm=norm)).flatten(-2).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.size, ctx.norm = inputs[0].shape[-1], inputs[1]

    @staticmethod
    def backward(ctx: Any, slopes: Tensor) -> tuple[Tensor, None]:
        # The inverse counts twice each bin that stands for its mirror image too.
        bins = torch.arange(slopes.shape[-1], device=slopes.device) // 2
        shares = torch.where(2 * bins % ctx.size == 0, 1.0, 0.5).to(slopes.dtype)
        other_norm = "forward" if ctx.norm == "backward" else "backward"
        return torch.fft.irfft(as_complex(slopes * shares), ctx.size, norm=other_norm), None

    @staticmethod
    def jvp(ctx: Any, direction: Tensor, _: None) -> Tensor:
        return _elements(torch.fft.rfft(direction, norm=ctx.norm))


class Transformed:
    """The step for a `Transform`."""

    def __init__(self, node: Node[Op], builder: Builder) -> None:
        op = node.item
        assert isinstance(op, Transform)
        self.input, self.output = builder.port(node.inputs[0]), builder.port(node.outputs[0])
        self.kind, self.size, self.scale = op.kind, int(op.size), float(op.scale)
        # The FFT divides by the size at no cost, if that is the scale.
        divides = op.kind != "dct4" and op.scale == 1 / op.size
        self.norm = "forward" if divides != op.kind.startswith("i") else "backward"
        self.scale = 1.0 if divides else self.scale
        if op.kind == "dct4":
            n = np.arange(op.size)
            self.before = builder.numbers(np.exp(-0.5j * np.pi * n / op.size).view(float))
            self.after = builder.numbers(2 * np.exp(-0.25j * np.pi * (2 * n + 1) / op.size).view(float))

    def __call__(self, run: Run) -> None:
        x = run.samples(self.input)
        if exporting() and self.size & (self.size - 1):
            x = x.double()  # at other sizes than powers of 2, ONNX Runtime's single precision loses digits
        y = self._dct4(run, x) if self.kind == "dct4" else self._fourier(x)
        run.now[self.output.slot] = y if self.scale == 1 else y * self.scale

    def _fourier(self, x: Tensor) -> Tensor:
        if self.kind == "rfft":
            is_eager = not (torch.compiler.is_compiling() or exporting())
            return _RealFFT.apply(x, self.norm) if is_eager else _elements(torch.fft.rfft(x, norm=self.norm))
        if self.kind == "irfft":
            y: Tensor = torch.fft.irfft(as_complex(x), self.size, norm=self.norm)
            return y
        transform = torch.fft.fft if self.kind == "fft" else torch.fft.ifft
        return _elements(transform(as_complex(x), norm=self.norm))

    def _dct4(self, run: Run, x: Tensor) -> Tensor:
        """Take the real part of an FFT of twice the size, between two sets of twiddle factors."""
        parts = x.reshape(run.batch, x.shape[1], self.size, self.input.elements // self.size).transpose(2, 3)
        turned = product(value_of(parts, False), value_of(run.numbers(self.before, x.dtype), True))
        padded = functional.pad(elements_of(turned, parts.shape, True), (0, 2 * self.size))
        spectrum = _elements(torch.fft.fft(as_complex(padded)))[..., : 2 * self.size]
        y = product(value_of(spectrum, True), value_of(run.numbers(self.after, x.dtype), True)).real
        return y.transpose(2, 3).flatten(2)
