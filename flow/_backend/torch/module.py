"""The modules that `Graph.to_torch` gives."""

from __future__ import annotations

import contextlib
import keyword
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from blocks import Block
from flow._backend.torch.coefficients import refuse_functions, trainable_blocks
from flow._backend.torch.program import Program
from flow._backend.torch.run import Port, ceiling, is_known
from flow._backend.torch.transforms import as_complex, as_pairs
from flow._check import checked
from flow._errors import GraphError, blaming, warn
from flow._wire.diagram import Diagram
from flow._wire.edit import replaced_at
from flow._wire.names import Address, BlockNames

_REAL_TYPES = {
    torch.complex32: torch.float16,
    torch.complex64: torch.float32,
    torch.complex128: torch.float64,
}


class _Loaded(NamedTuple):
    """A program with its constants on a device."""

    program: Program
    constants: list[Tensor]


class _Programs:
    """The programs of one graph, each made when inputs of its types first arrive.

    Their constants are no buffers of the module, so no change of its type can round them.
    """

    def __init__(self, diagram: Diagram, names: Sequence[str]) -> None:
        self.diagram = diagram
        flat = checked(diagram)
        refuse_functions(flat)
        self.trainables = trainable_blocks(flat, names)
        self.blocks = {
            address: flat.node_at[address].item for each in self.trainables for address in each.addresses
        }
        self._made: dict[tuple[bool, ...], Program] = {}
        self.loaded: dict[str, _Loaded] = {}

    def program(self, is_complex: tuple[bool, ...]) -> Program:
        if is_complex not in self._made:
            self._made[is_complex] = Program(checked(self.diagram, is_complex), self.trainables)
        return self._made[is_complex]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": {}, "loaded": {}}


@torch.compiler.assume_constant_result
def _load(programs: _Programs, is_complex: tuple[bool, ...], device: torch.device) -> str:
    """Have the program for such inputs ready on a device, and return its key in `programs.loaded`."""
    key = f"{is_complex} on {device}"
    if key not in programs.loaded:
        program = programs.program(is_complex)
        # The caller may be tracing, or in inference mode. Those modes end at its thread, so the tensors
        # that another thread makes are plain ones, which every later call can use.
        with ThreadPoolExecutor(1) as other:
            tensors = other.map(lambda array: torch.from_numpy(array.copy()).to(device), program.constants)
            programs.loaded[key] = _Loaded(program, list(tensors))
    return key


def _identifier(name: str, owner: nn.Module) -> str:
    """Return a plain form of a block's name, such as "H0_z" for "H₀(z)", that is free in the `owner`."""
    plain = "_".join(re.findall(r"[A-Za-z0-9]+", unicodedata.normalize("NFKD", name))) or "block"
    plain = f"block_{plain}" if plain[0].isdigit() or keyword.iskeyword(plain) else plain
    found, number = plain, 1
    while hasattr(owner, found):
        number += 1
        found = f"{plain}_{number}"
    return found


class GraphModule(nn.Module):
    """A graph as a PyTorch module. `Graph.to_torch` makes it.

    Call it with a tensor for each input, of shape (..., time) or (..., lanes, time). It returns the samples
    of `Graph.run` in the same layout: one tensor, or a tuple for several outputs.
    """

    def __init__(
        self, diagram: Diagram, trainable: Sequence[str], graph_of: Callable[[Diagram], Any]
    ) -> None:
        super().__init__()
        names = [trainable] if isinstance(trainable, str) else list(trainable)
        self._programs, self._graph_of = _Programs(diagram, names), graph_of
        self._widths = [port.width for port in diagram.inputs.values()]
        self._names = [port.name for port in diagram.inputs.values()]
        for caution in self._programs.program((False,) * len(self._names)).cautions:
            warn(caution)
        self.blocks = nn.Module()
        self._keys: list[tuple[str, list[str]]] = []  # of each holder in `blocks`, and of its coefficients
        for each in self._programs.trainables:
            holder, key = nn.Module(), _identifier(each.name, self.blocks)
            for name, values in each.values.items():
                holder.register_parameter(name, nn.Parameter(torch.tensor(values)))
            self.blocks.add_module(key, holder)
            self._keys.append((key, list(each.values)))
        self._is_complex = [
            np.iscomplexobj(x) for each in self._programs.trainables for x in each.values.values()
        ]
        self.register_buffer("_place", torch.zeros(0), persistent=False)  # it shows where the module is

    def extra_repr(self) -> str:
        return str(self._programs.diagram)

    def block(self, name: str) -> nn.Module:
        """Return the submodule whose attributes are the coefficients of the trainable block called `name`."""
        addresses = set(BlockNames(self._programs.diagram).blocks(name))
        pairs = zip(self._keys, self._programs.trainables, strict=True)
        keys = [key for (key, _), each in pairs if not addresses.isdisjoint(each.addresses)]
        if not keys:
            raise GraphError(f"'{name}' is not trainable; name it in to_torch(trainable=[...])", [name])
        if len(keys) > 1:
            raise GraphError(
                f"'{name}' stands for several trainable blocks; name one, or use .blocks", [name]
            )
        return self.blocks.get_submodule(keys[0])

    def to_graph(self) -> Any:
        """Return the graph with the coefficients that the module has now."""
        changes: dict[Address, Block] = {}
        for (key, names), each in zip(self._keys, self._programs.trainables, strict=True):
            holder = self.blocks.get_submodule(key)
            values = {name: _as_array(getattr(holder, name)) for name in names}
            with blaming(each.name):
                changes |= {at: self._programs.blocks[at].replace(**values) for at in each.addresses}
        return self._graph_of(replaced_at(self._programs.diagram, changes))

    def streaming(self, *, complex: bool | Sequence[bool] | None = None) -> StreamingModule:
        """Return a module that works chunk by chunk, with the same parameters.

        Parameters
        ----------
        complex : bool, or one per input, optional
            Whether the inputs will be complex. Without it, the state has room for either.
        """
        return StreamingModule(self, complex)

    def forward(self, *inputs: Tensor) -> Any:
        outputs, _ = self._run(inputs, None)
        return outputs

    def _coefficients(self) -> list[Tensor]:
        """Return the real numbers of each coefficient, flat and in double precision."""
        values = [getattr(getattr(self.blocks, key), name) for key, names in self._keys for name in names]
        flat = []
        for value, is_complex in zip(values, self._is_complex, strict=True):
            if is_complex and not value.is_complex():
                raise TypeError(
                    "module.to(dtype) has cut complex coefficients to real; use .float() or .double()"
                )
            flat.append((as_pairs(value) if is_complex else value).flatten().double())
        return flat

    def _run(self, inputs: Sequence[Tensor], state: Tensor | None) -> tuple[Any, Tensor | None]:
        self._check(inputs)
        device, dtype = inputs[0].device, _precision(inputs)
        key = _load(self._programs, tuple([x.is_complex() for x in inputs]), device)
        program, constants = self._programs.loaded[key]
        inputs = [x.unsqueeze(-2) if w is None else x for x, w in zip(inputs, self._widths, strict=True)]
        leading = (
            inputs[0].shape[:-2]
            if len(inputs) == 1
            else torch.broadcast_shapes(*[x.shape[:-2] for x in inputs])
        )
        batch = math.prod(leading)
        working = torch.float64 if dtype == torch.float64 else torch.float32
        wires = [_as_wire(x, leading, batch, working) for x in inputs]
        durations = [x.shape[1] * port.spacing for x, port in zip(wires, program.inputs, strict=True)]
        ticks = durations[0]
        for duration in durations[1:]:
            ticks = min(ticks, duration) if torch.jit.is_tracing() else torch.sym_min(ticks, duration)
        if state is not None:
            self._check_chunks(program, durations, state, batch)
        if (is_known(ticks) and ticks == 0) or (is_known(batch) and batch == 0):
            sizes = [(batch, ceiling(ticks, port.spacing), port.elements) for port in program.outputs]
            outputs, after = [wires[0].new_zeros(size) for size in sizes], state
        else:
            with _without_autocast(device):
                flat = None if state is None else state.reshape(batch, state.shape[-1])
                outputs, after = program.run(constants, self._coefficients(), wires, ticks, flat)
        results = [
            _as_output(y, port, has_lanes, leading, dtype)
            for y, port, has_lanes in zip(outputs, program.outputs, program.has_lanes, strict=True)
        ]
        after = None if after is None or state is None else after.reshape(state.shape)
        return results[0] if len(results) == 1 else tuple(results), after

    def _check(self, inputs: Sequence[Tensor]) -> None:
        if len(inputs) != len(self._names):
            raise TypeError(f"give one tensor for each input ({', '.join(self._names)}), not {len(inputs)}")
        for x, name, width in zip(inputs, self._names, self._widths, strict=True):
            if not isinstance(x, Tensor):
                raise TypeError(
                    f"input '{name}' must be a tensor, not {type(x).__name__}; use torch.as_tensor"
                )
            if x.ndim < 1 or (width is not None and (x.ndim < 2 or x.shape[-2] != width)):
                wanted = "(..., time)" if width is None else f"(..., {width}, time)"
                raise ValueError(f"input '{name}' must have the shape {wanted}, not {tuple(x.shape)}")

    def _check_chunks(self, program: Program, durations: Sequence[int], state: Tensor, batch: int) -> None:
        for name, port, duration in zip(self._names, program.inputs, durations, strict=True):
            if not (is_known(duration) and is_known(durations[0])):
                continue
            if duration % program.period:
                raise ValueError(
                    f"a chunk of input '{name}' must be whole periods, a multiple of "
                    f"{program.period // port.spacing} samples, not {duration // port.spacing}"
                )
            if duration != durations[0]:
                raise ValueError(
                    f"the chunks must last equally long, so input '{name}' needs "
                    f"{durations[0] // port.spacing} samples, not {duration // port.spacing}"
                )
        if state.shape[-1] < program.state_size:
            raise ValueError(
                "the state is too small for these inputs; say which are complex in streaming(complex=)"
            )
        if is_known(batch) and math.prod(state.shape[:-1]) != batch:
            raise ValueError(f"the state is not for a batch of {batch}; make it with initial_state({batch})")


def _as_array(coefficient: Tensor) -> Any:
    wide = torch.complex128 if coefficient.is_complex() else torch.float64
    return coefficient.detach().cpu().to(wide).numpy(force=True).copy()


def _precision(inputs: Sequence[Tensor]) -> torch.dtype:
    """Return the real type of the outputs, which is the widest among the inputs. Integers have no say."""
    kinds = [_REAL_TYPES.get(x.dtype, x.dtype) for x in inputs if x.is_complex() or x.is_floating_point()]
    dtype = kinds[0] if kinds else torch.get_default_dtype()
    for kind in kinds[1:]:
        dtype = torch.promote_types(dtype, kind)
    return dtype


def _without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Keep products in full precision. In 16 bits no bank would reconstruct to better than about −50 dB."""
    is_on = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else contextlib.nullcontext()


def _as_wire(x: Tensor, leading: Sequence[int], batch: int, dtype: torch.dtype) -> Tensor:
    """Turn a tensor of shape (..., lanes, time) into one of shape (batch, time, elements)."""
    x = x.transpose(-1, -2)  # first, or the gradient of a complex tensor would be copied into the other order
    x = as_pairs(x) if x.is_complex() else x.unsqueeze(-1)
    samples, lanes, parts = x.shape[-3:]
    x = x.expand(*leading, samples, lanes, parts)
    return x.reshape(batch, samples, lanes * parts).to(dtype)


def _as_output(y: Tensor, port: Port, has_lanes: bool, leading: Sequence[int], dtype: torch.dtype) -> Tensor:
    y = y.reshape(*leading, y.shape[1], port.elements)
    y = as_complex(y) if port.complex else y.to(dtype)
    return y.transpose(-1, -2) if has_lanes else y.squeeze(-1)


class StreamingModule(nn.Module):
    """A `GraphModule` for one chunk at a time: `y, state = module(x, state)`.

    Several inputs come before the state one by one, or as a tuple. Several outputs come as a tuple.

    Attributes
    ----------
    period : int
        Each chunk of the first input is a multiple of so many samples.
    """

    def __init__(self, whole: GraphModule, is_complex: bool | Sequence[bool] | None) -> None:
        super().__init__()
        self.whole, count = whole, len(whole._names)
        if is_complex is None:
            program = whole._programs.program((False,) * count)
            try:
                self._size = max(program.state_size, whole._programs.program((True,) * count).state_size)
            except GraphError:  # some input must be real, but the others need not be
                self._size = program.state_size * min(count, 2)
        else:
            kinds = np.atleast_1d(is_complex).astype(bool).tolist()
            if len(kinds) not in (1, count):
                raise ValueError(f"give complex= once, or for each of the {count} inputs, not {is_complex}")
            program = whole._programs.program(tuple(kinds * (count // len(kinds))))
            self._size = program.state_size
        self.period = program.period // program.inputs[0].spacing

    def initial_state(self, batch: int | Sequence[int] = 1) -> Tensor:
        """Return the state at rest for a `batch` of signals, which is their number or their leading shape."""
        leading = tuple(batch) if isinstance(batch, Sequence) else (batch,)
        return torch.zeros(*leading, self._size, dtype=torch.float64, device=self.whole._place.device)

    def forward(self, x: Tensor | Sequence[Tensor], state: Tensor, *more: Tensor) -> tuple[Any, Any]:
        given: list[Tensor] = list(x) if isinstance(x, list | tuple) else [x]
        given += [state, *more]
        inputs, state = given[:-1], given[-1]
        if not isinstance(state, Tensor) or state.ndim == 0 or state.shape[-1] != self._size:
            raise ValueError(
                "the last argument must be the state, from initial_state(batch) or the call before"
            )
        return self.whole._run(inputs, state)

    def to_graph(self) -> Any:
        """Return the graph with the coefficients that the module has now."""
        return self.whole.to_graph()
