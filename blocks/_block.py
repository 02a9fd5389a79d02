"""What a block is: an immutable description of ports, rate and equations."""

from __future__ import annotations

import functools
import inspect
import itertools
import sys
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from blocks._contract import (
    built_in,
    check_arguments,
    example_equations,
    guard,
    guard_tunable,
    is_linear,
    passed_at_once,
    settle_own,
)
from blocks._parameters import brief, frozen, parameter_names
from blocks._side_by_side import frame_by_frame
from blocks._symbolic import substituted, taking_symbols
from blocks.model import (
    Array,
    Equation,
    Shape,
    Traced,
    common_lanes,
    cure_for_target,
    printable,
    replacements_of,
    with_cures,
)
from blocks.model._cures import cure_for_width, refuse_arithmetic

_ARRAYS: tuple[type[Any], ...] = np.ndarray, Traced
_OFFERS = ("transposed", "stretched", "expanded", "rounded", "tunable_equations")


class Block:
    """An immutable description of one box in a signal-flow diagram.

    Using a block twice makes two nodes with separate state. To write a block, subclass this one.
    Keep each argument of the constructor in an attribute of the same name, end the constructor
    with ``super().__init__(name=name)``, and give `equations`. Everything else has a default, or
    follows from the equations.

    Parameters
    ----------
    name : str, optional
        Shown in diagrams and errors, and used to find the block in a graph or stream.

    Attributes
    ----------
    inputs, outputs : int
        Numbers of ports.
    rate : Fraction
        The rate of all outputs over that of all inputs.
    coefficient_axes : dict
        The arguments that are coefficients, each with its number of axes: 0 for a number and 1
        for taps. A value with one more axis in front gives each lane its own.
    coefficient_lanes : int or None
        The number of lanes that its coefficients are for; None if all lanes share them.
    makes_complex : bool
        Whether it makes a real input complex, as a complex coefficient does.
    input_width : int or None
        The width that its input must have.
    lanewise : bool
        Whether it treats each lane alone.
    wants_lanes : bool
        Whether it accepts a scalar but is only of use on a vector.
    symbol : {"box", "gain", "summer", "multiplier"}
        How it is drawn.
    """

    inputs: int = 1
    outputs: int = 1
    rate: Fraction = Fraction(1)
    coefficient_axes: ClassVar[Mapping[str, int]] = {}
    coefficient_lanes: int | None = None
    makes_complex: bool = False
    input_width: int | None = None
    lanewise: bool = True
    wants_lanes: bool = False
    symbol: ClassVar[str] = "box"

    _takes_all_frames: ClassVar[bool] = False  # it sees frames that lie side by side as one vector
    _parts_frames: ClassVar[bool] = False  # it does so if it is as wide as all of them together
    _built_in: ClassVar[bool] = True
    _expressions: Mapping[str, Array] = {}  # coefficients in SymPy, where floats cannot stand for them
    _free_symbols: frozenset[Any] = frozenset()
    _specimen: Block | None = None  # the same block with numbers for its symbols; see blocks/_symbolic.py
    _shown: str | None = None  # drawn in place of its name, which a rewrite has made untrue

    def __init_subclass__(cls) -> None:
        cls._built_in = built_in(cls)
        if "__init__" in vars(cls):
            cls.__init__ = taking_symbols(cls.__init__)  # type: ignore[method-assign]
        if (tunable := vars(cls).get("tunable_equations")) is not None:
            tunable = frame_by_frame("equations", tunable if cls._built_in else guard_tunable(tunable))
            cls.tunable_equations = tunable  # type: ignore[method-assign, assignment]
        if "equations" in vars(cls):  # what its parent offers is for other equations
            for offer in set(_OFFERS) - set(vars(cls)):
                setattr(cls, offer, getattr(Block, offer))
        own = {name: method for name, method in vars(cls).items() if name in ("shapes", "check", "equations")}
        for name, method in (own if cls._built_in else guard(cls)).items():
            setattr(cls, name, frame_by_frame(name, method))

    def __init__(self, *, name: str | None = None) -> None:
        if name is not None and not (isinstance(name, str) and name):
            raise TypeError(f"a block's name must be a non-empty string, not {name!r}")
        if not self._built_in:
            settle_own(self)
        for key, axes in self.coefficient_axes.items():
            values = getattr(self, key)
            if values.ndim > axes:
                what = f"{type(self).__name__} {' and '.join(self.coefficient_axes)}"
                self.coefficient_lanes = common_lanes(what, self.coefficient_lanes, len(values))
            if values.dtype.kind == "c":
                self.makes_complex = True
        self.name = name

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        """What it computes, from wires "x0", "x1", ... of the shapes `inputs` to "y0", "y1", ..."""
        raise ValueError(f"{type(self).__name__} has no equations; give it the method equations(inputs)")

    def tunable_equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        """The equations that run for these `inputs` while it is tunable; by default `equations`.

        They must give the same samples. A ramp moves their weights and parameters in a straight line.
        """
        return self.equations(inputs)

    @functools.partial(frame_by_frame, "shapes")
    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        """The shape of each output: by default as wide as the widest of `inputs` and the coefficients.

        It must not raise, since the inputs of a block in a loop are provisional at first.
        """
        widths = [
            width for width in (self.coefficient_lanes, *(x.width for x in inputs)) if width is not None
        ]
        return (self._shape(max(widths, default=None), inputs),) * self.outputs

    def _shape(self, width: int | None, inputs: Sequence[Shape]) -> Shape:
        return Shape(width, self.makes_complex or any(x.complex for x in inputs))

    @functools.partial(frame_by_frame, "check")
    def check(self, inputs: Sequence[Shape]) -> None:
        """Raise ValueError, saying what would fix it, unless the block accepts `inputs`."""
        if self.input_width is not None and inputs[0].lanes != self.input_width:
            raise ValueError(
                f"it takes a vector of width {self.input_width} but is fed {inputs[0]}; "
                + cure_for_width(self.input_width, inputs[0])
            )
        if self.lanewise:
            what = "its inputs" if self.coefficient_lanes is None else "its coefficients and its input"
            common_lanes(what, self.coefficient_lanes, *(x.width for x in inputs))

    def screen(self, chunk: Array, previous: Array) -> None:
        """Raise ValueError to refuse a `chunk` from a graph input; `previous` holds the sample before."""

    def label(self) -> str:
        """The text in its symbol when it has no name."""
        return type(self).__name__

    @functools.cached_property
    def name(self) -> str | None:
        """The name it was given."""
        raise TypeError(f"the constructor of {type(self).__name__} must end with super().__init__(name=name)")

    @functools.cached_property
    def linear(self) -> bool:
        """Whether its equations are linear over the real numbers."""
        equations = example_equations(self)
        return equations is not None and is_linear(equations)

    def feedthrough(self, input: int = 0, output: int = 0) -> bool:
        """Whether its equations make `output` depend at once, with no delay, on `input`."""
        return self._at_once is None or f"x{input}" in self._at_once[f"y{output}"]

    @functools.cached_property
    def _at_once(self) -> dict[str, set[str]] | None:
        equations = example_equations(self)
        return None if equations is None else passed_at_once(equations)

    def parameters(self) -> dict[str, Any]:
        """The keyword arguments that build this block again, without its name."""
        return {key: self._kept(key) for key in parameter_names(type(self).__init__)}

    def _kept(self, key: str) -> Any:
        if not hasattr(self, key):
            raise TypeError(f"the constructor of {type(self).__name__} must keep its argument as self.{key}")
        return getattr(self, key)

    def coefficients(self) -> dict[str, Array]:
        """The parameters that can be retuned: those in `coefficient_axes`, or else all arrays of floats."""
        return {
            key: value
            for key, value in self.parameters().items()
            if isinstance(value, _ARRAYS) and value.dtype.kind in "fc"
            if key in self.coefficient_axes or not self.coefficient_axes
        }

    def replace(self, **changes: Any) -> Self:
        """A copy with the `changes` to its parameters, or to its name."""
        copy = type(self)(**{**self._arguments(), **changes})
        return copy if "name" in changes else copy._shown_as(self._shown)

    def _shown_as(self, text: str | None) -> Self:
        """An equal block that is drawn with this text, or if that is empty as if it had no name."""
        if text == self._shown:
            return self
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _shown=text)
        return copy

    @property
    def free_symbols(self) -> frozenset[Any]:
        """The SymPy symbols in its coefficients."""
        return self._free_symbols

    def subs(self, values: Mapping[Any, Any]) -> Self:
        """A copy with `values` for some of its symbols, as in `Graph.subs`."""
        return self._substituted(replacements_of(values, self.free_symbols, type(self).__name__))

    def _spelled_out(self) -> str | None:
        """What it computes in terms of its symbols, if that fits in a box."""
        return None

    def _substituted(self, values: Mapping[Any, Any]) -> Self:
        if not self._free_symbols:
            return self
        return self.replace(
            **{key: substituted(array, values)[()] for key, array in self._expressions.items()}
        )

    def _arguments(self) -> dict[str, Any]:
        """Its parameters and name, once it is sure that they build the same block again."""
        arguments = {**self.parameters(), **self._expressions, "name": self.name}
        if not self._built_in:
            check_arguments(self, arguments)
        return arguments

    def transposed(self, inputs: Sequence[Shape], conjugate: bool) -> list[Block] | None:
        """Offer its transpose as blocks in series, for these `inputs` and if `conjugate` conjugated."""
        return None

    def stretched(self, ratio: Fraction) -> Block | None:
        """Offer the block with z replaced by z^`ratio`, as the noble identities need."""
        return None

    def expanded(self, graph: Any, *signals: Any) -> Any:
        """Offer its inner structure: wire simpler blocks to `signals` of `graph`, and return the result."""
        return None

    def rounded(self, rounding: Callable[[Array], Array]) -> Block | None:
        """Offer the block with `rounding` applied to the numbers that it multiplies by."""
        return None

    def __rshift__(self, other: Block) -> Chain:
        if isinstance(other, Block):
            return Chain([self, other])
        if hasattr(other, "_feed"):
            raise TypeError(f"signals flow from left to right; write signal >> {type(self).__name__}(...)")
        if cure := cure_for_target(other):
            raise TypeError(cure)
        return NotImplemented

    def __rrshift__(self, signals: Sequence[Any]) -> Any:
        if isinstance(signals, list | tuple) and signals and hasattr(signals[0], "_feed"):
            return signals[0]._feed(signals, self)
        if isinstance(signals, type) or hasattr(type(signals), "round_trip"):
            raise TypeError(cure_for_target(signals))
        raise TypeError(
            f"only signals can be wired into {self!r}, not {type(signals).__name__}; "
            "to filter an array use Graph.of(block).run(array)"
        )

    _unbracketed = refuse_arithmetic
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _unbracketed
    __array_ufunc__ = None

    if not TYPE_CHECKING:  # or a type checker would accept every name
        __getattr__ = with_cures(
            {
                name: f"make a graph of it first: flow.Graph.of(block).{name}(...)"
                for name in ("run", "compile", "draw", "save", "export_c", "to_torch", "validate")
            }
            | {"process": "make a stream of it first: flow.Graph.of(block).compile().process(...)"}
        )

    def __setattr__(self, key: str, value: object) -> None:
        if "name" in self.__dict__:  # constructors set the name last
            raise AttributeError(
                f"blocks are immutable; use block.replace({key}=...), or in the constructor of "
                f"{type(self).__name__} set {key} before calling super().__init__"
            )
        object.__setattr__(self, key, value)

    def __delattr__(self, key: str) -> None:
        raise AttributeError("blocks are immutable")

    def _key(self) -> tuple[object, ...]:
        return (type(self), self.name, *map(frozen, {**self.parameters(), **self._expressions}.values()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Block) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        state = None if self._shown is None else {"_shown": self._shown}
        return functools.partial(type(self), **self._arguments()), (), state

    @printable
    def __repr__(self) -> str:
        defaults = parameter_names(type(self).__init__) | {"name": None}
        shown = [
            f"{key}={brief(value)}"
            for key, value in (self.parameters() | {"name": self.name}).items()
            if isinstance(value, np.ndarray) or value != defaults.get(key, inspect.Parameter.empty)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


class Chain(Block):
    """Blocks in series; what `block >> block` gives. A named chain is drawn as one box.

    Parameters
    ----------
    blocks : sequence of Block
        In signal order.
    name : str, optional
    """

    def __init__(self, blocks: Sequence[Block], *, name: str | None = None) -> None:
        links = tuple(blocks)
        if not links or not all(isinstance(link, Block) for link in links):
            raise TypeError("a Chain needs one or more blocks")
        for left, right in itertools.pairwise(links):
            if left.outputs != right.inputs:
                raise ValueError(
                    f"{left!r} has {left.outputs} output(s) but {right!r} takes {right.inputs}; "
                    "wire them in a Graph with [a, b] >> block"
                )
        self._links = links  # kept as a tree, so that a long a >> b >> c ... takes linear time
        self.inputs, self.outputs = links[0].inputs, links[-1].outputs
        self.rate = functools.reduce(Fraction.__mul__, (link.rate for link in links))
        super().__init__(name=name)

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The blocks in signal order."""
        found, todo = [], list(reversed(self._links))
        while todo:
            block = todo.pop()
            if isinstance(block, Chain) and block.name is None:
                todo.extend(reversed(block._links))
            else:
                found.append(block)
        return tuple(found)

    @property
    def free_symbols(self) -> frozenset[Any]:
        return frozenset().union(*(block.free_symbols for block in self.blocks))

    def _substituted(self, values: Mapping[Any, Any]) -> Self:
        return self.replace(blocks=[block._substituted(values) for block in self.blocks])

    @functools.cached_property
    def linear(self) -> bool:
        return all(block.linear for block in self.blocks)

    def feedthrough(self, input: int = 0, output: int = 0) -> bool:
        reached = {input}
        for block in self.blocks:
            reached = {o for o in range(block.outputs) if any(block.feedthrough(i, o) for i in reached)}
        return output in reached

    def _repr_svg_(self) -> str | None:
        """A picture for notebooks. Drawing belongs to `flow`, so there is one only once that is imported."""
        flow = sys.modules.get("flow")
        return None if flow is None else flow.Graph.of(self)._repr_svg_()

    def _repr_mimebundle_(self, **_: object) -> Any:
        flow = sys.modules.get("flow")
        return None if flow is None else flow.Graph.of(self)._repr_mimebundle_()

    @printable
    def __repr__(self) -> str:
        blocks = self.blocks
        return " >> ".join(map(repr, blocks[:8])) + (" >> ..." if len(blocks) > 8 else "")
