"""`Graph`: the front door to every stage."""

from __future__ import annotations

import os
from collections import ChainMap
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from blocks import Block, Chain
from blocks.model import cure_for_target, printable, with_cures
from flow._check import checked
from flow._check.limits import lower_within_limits
from flow._networkx import from_networkx, to_networkx
from flow._run.kept import Shelf
from flow._run.kept_for_blocks import can_share, kept_for
from flow._run.once import RunOptions, run_once
from flow._run.stream import Stream
from flow._wire.diagram import Diagram, Input
from flow._wire.edit import free_symbols, replaced, substituted
from flow._wire.names import resolve
from flow._wire.signal import Feedback, Sheet, Signal, diagram_of

if TYPE_CHECKING:
    import graphviz

    from flow._backend.torch.module import GraphModule
    from flow._draw import Picture


class Graph:
    """A signal-flow graph. Declare inputs, wire blocks with `>>` and arithmetic, declare outputs.

    A graph can be used wherever a block can. It is copied in as it stands, and adds no delay.

    Parameters
    ----------
    name : str, optional
        Shown in diagrams and errors.

    Attributes
    ----------
    steps : tuple of str
        What the rewrite or the design that made this graph did; empty otherwise.

    Examples
    --------
    >>> from blocks import Delay
    >>> leaky = Graph("one pole")
    >>> x, back = leaky.input("x"), leaky.feedback()
    >>> y = x + 0.5 * (back >> Delay(1))
    >>> back.close(y)
    >>> leaky.output("y", y)
    >>> leaky.run([1, 0, 0]).tolist()
    [1.0, 0.5, 0.25]
    """

    def __init__(self, name: str | None = None) -> None:
        self._sheet, self._shelf = Sheet(name), Shelf()
        self._made_of: tuple[Block, Diagram] | None = None  # what `of` was given, and what it made
        self.steps: tuple[str, ...] = ()

    @classmethod
    def of(cls, block: Block | Graph) -> Graph:
        """A graph of one `block` or chain; a graph is returned as it is."""
        if isinstance(block, Graph):
            return block
        if not isinstance(block, Block):
            hint = "; use its .analysis, .synthesis or .round_trip" if hasattr(block, "round_trip") else ""
            if isinstance(block, np.ndarray | list | tuple):
                hint = "; for a filter with these taps write FIR(taps), or for a pair (b, a) IIR(b, a)"
            raise TypeError(f"expected a graph or a block, not {type(block).__name__}{hint}")
        graph = cls._from(diagram_of(block))
        if can_share(block):
            graph._made_of = block, graph._diagram
        return graph

    @classmethod
    def _from(cls, diagram: Diagram, steps: Sequence[str] = ()) -> Graph:
        graph = cls()
        graph._sheet, graph.steps = Sheet.holding(diagram), tuple(steps)
        return graph

    @property
    def _diagram(self) -> Diagram:
        return self._sheet.snapshot()

    @property
    def name(self) -> str | None:
        """The name it was given."""
        return self._sheet.name

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs, in the order declared."""
        return tuple(port.name for port in self._diagram.inputs.values())

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs, in the order declared."""
        return tuple(self._sheet.outputs)

    def input(
        self, name: str, *, width: int | None = None, rate: float | Fraction | None = None, real: bool = False
    ) -> Signal:
        """Declare an input, and return its signal.

        Parameters
        ----------
        name : str
        width : int, optional
            The number of lanes; by default a scalar. Inside another graph, an input with no width accepts
            any.
        rate : number, optional
            Only ratios of rates matter. By default it takes the rate that the wiring needs, or 1. Inside
            another graph, rates come from outside.
        real : bool
            True refuses complex samples, for a structure that is only right on real ones.
        """
        return self._sheet.input(name, width, rate, real=real)

    def output(self, name: str, signal: Signal) -> None:
        """Declare `signal` as an output called `name`."""
        self._sheet.output(name, signal)

    def feedback(self, name: str | None = None) -> Feedback:
        """A signal to use now and define later with its `close(signal)`. Errors call it `name`."""
        return self._sheet.feedback(name)

    def signal(self, name: str) -> Signal:
        """The output, named wire, input or block output called `name`, to wire on from."""
        sheet = self._sheet
        ports = ChainMap(sheet.outputs, sheet.labels)
        if name not in ports:
            ports.maps.append(sheet.first_ports())
        return Signal(sheet, ports[resolve(name, ports, "output, wire, input or block", sheet)])

    def replace(self, name: str, block: Block | Graph) -> Graph:
        """A new graph with the block called `name` ("outer/inner" if nested) swapped for `block`."""
        item = block._diagram if isinstance(block, Graph) else block
        return Graph._from(replaced(self._diagram, name, item))

    @property
    def free_symbols(self) -> frozenset[Any]:
        """The SymPy symbols in its coefficients, which need values before it can run."""
        return free_symbols(self._diagram)

    def subs(self, values: Mapping[Any, Any]) -> Graph:
        """A new graph with values for some of its symbols, all put in at once.

        Parameters
        ----------
        values : dict
            A number or a SymPy expression for each symbol, or for its name, as in `{a: 2, "b": a / 2}`.
        """
        return Graph._from(substituted(self._diagram, values))

    def validate(self) -> None:
        """Raise what `compile` would: `GraphError`, `DelayFreeLoopError` or `RateError`.

        It compiles nothing, so it does not find a `Custom` function that numba rejects.
        """
        lower_within_limits(checked(self._diagram))

    def compile(
        self,
        dtype: DTypeLike | Sequence[DTypeLike] = np.float64,
        *,
        channels: int | None = None,
        optimize: bool = True,
        workers: int = 1,
        exact_chunking: bool = True,
        tunable: Sequence[str] = (),
    ) -> Stream:
        """Check the graph and make a stream of it.

        Parameters
        ----------
        dtype : dtype, or one per input
            The type of the input samples, which sets the precision.
        channels : int, optional
            Run this many independent copies, on a further last axis.
        optimize : bool
            False runs every block as drawn.
        workers : int
            Threads to share long chunks between, by channel or, if nothing is recursive, by time.
        exact_chunking : bool
            False lets filters of up to 256 taps use the FFT, and recursive filters of low order work on
            several stretches of time at once, where that is faster. Their output then depends on the
            chunking, by rounding errors, as that of longer filters does.
        tunable : sequence of str
            Names of blocks, or of nested graphs, that `Stream.retune` can change in microseconds. A
            tunable filter keeps its polyphase or FFT form.
        """
        return Stream(self._diagram, dtype, channels, optimize, workers, exact_chunking, tunable)._cautioned()

    def run(
        self,
        *inputs: ArrayLike,
        axis: int | None = None,
        channels: int | None = None,
        align: bool = False,
        delay: float | Fraction | Sequence[float | Fraction] | None = None,
        edges: str = "zero",
        output: str | Sequence[str] | None = None,
        optimize: bool = True,
        workers: int = 1,
    ) -> Any:
        """Process whole signals, from the state of the start. n samples give ⌈n·r⌉ at an output of rate r.

        What is compiled and measured is kept, so further signals of any length start in microseconds.

        Parameters
        ----------
        *inputs : array_like
            One for each input.
        axis : int, optional
            The axis of time, in inputs and outputs. The next holds lanes, if there are any, and all
            further ones hold channels. By default it is 0, and over 256 channels are taken for a mistake.
        channels : int, optional
            How many channels there are, which settles whether an axis holds lanes. By default it
            is inferred.
        align : bool
            Take the graph's `flow.latency` out and bring its tail in, so that each output sample stands
            at the time of its input.
        delay : number, or one per output, optional
            Align by this many input samples in place of the latency, which the graph then need not have.
        edges : {"zero", "edge", "symmetric", "reflect", "wrap"}
            What lies beyond the ends of the signal, as in `numpy.pad`.
        output : str or sequence of str, optional
            Return what these outputs, named wires or blocks carry, in place of the graph's outputs.
        optimize, workers
            As for `compile`.
        """
        options = RunOptions(axis, channels, align, delay, edges, output, optimize, workers)
        return run_once(*self._kept(), inputs, options)

    def _kept(self) -> tuple[Diagram, Shelf]:
        """Return what to run, and its kept streams. Those are its block's, until it is wired further."""
        diagram = self._diagram
        if self._made_of is not None:
            block, as_made = self._made_of
            if diagram is as_made:
                return kept_for(block)
        return diagram, self._shelf

    def to_networkx(self) -> nx.MultiDiGraph:
        """The graph as a new `MultiDiGraph`, nested graphs left closed.

        Nodes carry `block` and `kind` ("input", "block" or "output"). Edges carry `source_port`,
        `target_port` and `rate`, which is None if the rates clash.
        """
        return to_networkx(self._diagram, Graph._from)

    @classmethod
    def from_networkx(cls, graph: nx.MultiDiGraph) -> Graph:
        """The inverse of `to_networkx`, from the networkx `graph`.

        An input or output needs only its `kind`. By default, edges take the ports in their order.
        """
        return cls._from(
            from_networkx(graph, lambda item: item._diagram if isinstance(item, Graph) else item)
        )

    def to_graphviz(self, **options: Any) -> graphviz.Digraph:
        """The diagram as a `graphviz.Digraph` with one node per block, to restyle or render.

        The `options` are `depth`, `lanes`, `branches`, `before` and `theme`, as in `draw`.
        """
        from flow._draw import to_graphviz

        return to_graphviz(self._diagram, **_unwrapped(options))

    def to_dot(self, **options: Any) -> str:
        """The DOT source of `to_graphviz`, with the same `options`."""
        return str(self.to_graphviz(**options).source)

    @overload
    def draw(self, path: None = None, **options: Any) -> Picture: ...
    @overload
    def draw(self, path: str | os.PathLike[str], **options: Any) -> None: ...
    def draw(self, path: str | os.PathLike[str] | None = None, **options: Any) -> Picture | None:
        """Draw the block diagram. All but `path` are keyword `options`.

        Parameters
        ----------
        path : path-like, optional
            The file to write: .svg, .png, .pdf, or .tex for TikZ. Without it the picture is returned,
            and a notebook shows it.
        depth : int, optional
            How many levels of nested graphs to open. By default, as many as fit a page.
        lanes : bool
            Open vector wires into one branch per lane.
        branches : int, optional
            The most like branches, or like stages in series, to show.
        before : Graph, optional
            Drawn above, to show what a rewrite did.
        place : dict, optional
            The (column, row) of some blocks, inputs or outputs, by name. The rest is laid out round them.
        width : float or str, optional
            The width of the page, in points or like "12cm". A wider diagram is reduced, then folded.
        theme : {"light", "dark", "transparent"}
        math : bool
            Set what names hold between dollar signs as mathematics.
        formats : bool
            Show the word on each quantized wire and the taps of each filter, and draw complex wires double.
        dpi : float, optional
            The resolution of a PNG, 192 by default.
        """
        from flow._draw import draw

        return draw(self._diagram, path, **_unwrapped(options))

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        return self.draw()._repr_mimebundle_()

    def _repr_svg_(self) -> str:
        return self.draw()._repr_svg_()

    def export_c(
        self,
        path: str | os.PathLike[str],
        dtype: DTypeLike | Sequence[DTypeLike] = np.float32,
        *,
        complex: bool = False,
        tunable: Sequence[str] = (),
        self_test: bool = False,
        tile: int | None = None,
        precision: str = "mixed",
        overwrite: bool = False,
    ) -> tuple[Path, ...]:
        """Write the graph as a C99 source file and its header, and return the paths of the files.

        Parameters
        ----------
        path : path
            The source file, such as "bank.c". The header and the functions are named after it.
        dtype : dtype, or one per input
            The type of the input samples, as for `compile`. With `np.int16`, `np.int32` or `np.int64` the
            graph must be wholly quantized, and samples count the steps of its first and last quantizers.
        complex : bool
            True makes every input complex, which an integer `dtype` cannot say.
        tunable : sequence of str
            Names of blocks, or of nested graphs, whose coefficients get a function that sets them.
        self_test : bool
            Also write "bank_test.c", whose `main` checks the code against samples from the stream.
        tile : int, optional
            The most input samples that are worked on at a time. Fewer make the state smaller.
        precision : {"mixed", "single"}
            "mixed" keeps feedback, phases and words in double precision, as a stream does. "single" uses no
            `double` anywhere and suits a microcontroller. The header then states the cost in accuracy.
        overwrite : bool
            True allows replacing files that bandflow did not write. Otherwise those raise `FileExistsError`.
        """
        from flow._backend.c.export import Options, export_c

        def compiled(diagram: Diagram, dtypes: Sequence[DTypeLike]) -> Stream:
            return Graph._from(diagram).compile(dtypes)

        options = Options(tunable, self_test, tile, precision, overwrite)
        return export_c(self._diagram, path, dtype, complex, compiled, options)

    def to_torch(self, trainable: Sequence[str] = ()) -> GraphModule:
        """The graph as a `torch.nn.Module` that gives the samples of `run`.

        Tensors are (..., time) or (..., lanes, time). The module's `streaming()` works chunk by chunk,
        and its `to_graph()` gives the graph with what was learned.

        Parameters
        ----------
        trainable : sequence of str
            Names of blocks, or of nested graphs, whose coefficients are the module's parameters.

        Examples
        --------
        >>> from blocks import FIR
        >>> module = Graph.of(FIR([1, 2], name="h")).to_torch(["h"])  # doctest: +SKIP
        >>> module.block("h").taps.tolist()  # doctest: +SKIP
        [1.0, 2.0]
        """
        try:
            from flow._backend.torch.module import GraphModule
        except ModuleNotFoundError as error:
            if error.name != "torch":
                raise
            raise ImportError("to_torch needs PyTorch; pip install 'bandflow[torch]'") from None
        return GraphModule(self._diagram, trainable, Graph._from)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the graph to `path` as versioned JSON, with its nesting, names and exact coefficients."""
        from flow._storage import save_graph

        save_graph(self._diagram, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Graph:
        """Read the graph saved at `path`. No code is run, so your own blocks must be registered."""
        from flow._storage import load_graph

        return cls._from(load_graph(path))

    def __rshift__(self, other: Block | Graph) -> Graph:
        if isinstance(other, Block | Graph):
            return _series(self, other)
        if cure := cure_for_target(other):
            raise TypeError(cure)
        return NotImplemented

    def __rrshift__(self, left: Any) -> Any:
        if isinstance(left, Block):
            return _series(left, self)
        signals = [left] if isinstance(left, Signal) else left
        if not (isinstance(signals, list | tuple) and signals and isinstance(signals[0], Signal)):
            raise TypeError(
                f"only signals can be wired into {self!r}; to process an array use graph.run(array)"
            )
        return signals[0]._feed(signals, self._diagram)

    _unbracketed = __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = Block._unbracketed
    __array_ufunc__ = None

    if not TYPE_CHECKING:  # or a type checker would accept every name
        __getattr__ = with_cures(
            dict.fromkeys(
                ("process", "flush", "reset", "retune"),
                "that is for a stream, from graph.compile(); for a whole signal write graph.run(x)",
            )
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph._from, (self._diagram, self.steps)

    @printable
    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        return f"<Graph{name}: {', '.join(self.inputs)} -> {', '.join(self.outputs)}>"


def _unwrapped(options: dict[str, Any]) -> dict[str, Any]:
    return {k: Graph.of(v)._diagram if isinstance(v, Block | Graph) else v for k, v in options.items()}


def _series(left: Block | Graph, right: Block | Graph) -> Graph:
    """`left` feeding `right`. A one-input block is applied to each of a graph's several ports."""
    graph = Graph()
    ports: Sequence[Input] = list(Graph.of(left)._diagram.inputs.values())
    if isinstance(left, Block) and isinstance(right, Graph):
        links = left.blocks if isinstance(left, Chain) else [left]
        if all(link.lanewise and link.inputs == link.outputs == 1 for link in links):
            ports = list(right._diagram.inputs.values())  # the block passes any width on
    signals = [graph._sheet.input(*port) for port in ports]
    for item in left, right:
        if isinstance(item, Graph):
            signals, names = graph._sheet.connect(signals, item._diagram), item.outputs
        elif item.inputs == item.outputs == 1 < len(signals):
            signals = [signal >> item for signal in signals]
        else:
            signals, names = graph._sheet.connect(signals, item), Graph.of(item).outputs
    for name, signal in zip(names, signals, strict=True):
        graph.output(name, signal)
    return graph
