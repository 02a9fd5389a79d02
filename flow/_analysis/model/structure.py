"""What the analyses take a graph's period and its signals to be."""

from __future__ import annotations

from numpy.typing import DTypeLike

from flow._analysis.model.view import Subject, View


def period(graph: Subject, *, input: str | None = None, dtype: DTypeLike = float) -> int:
    """The number of input samples after which a graph's rate changers and oscillators repeat.

    A linear graph of period 1 is time-invariant. One of period P has P − 1 alias terms.

    Parameters
    ----------
    graph : Graph or Block
    input : str, optional
        The input whose samples are counted; by default the first of `signal_inputs`.
    dtype : dtype
        The type of the inputs. A graph that takes only complex input needs ``complex``.

    Examples
    --------
    >>> from blocks import Decimator, Interpolator
    >>> period(Interpolator(2) >> Decimator(6))
    3
    """
    return View(graph, input, dtype=dtype).period


def signal_inputs(graph: Subject, *, dtype: DTypeLike = float) -> tuple[str, ...]:
    """The names of the inputs that carry signals, rather than indices for a `Lookup`.

    These are the inputs that the analyses drive. If all inputs carry indices, all are given.

    Parameters
    ----------
    graph : Graph or Block
    dtype : dtype
        The type of the inputs. A graph that takes only complex input needs ``complex``.

    Examples
    --------
    >>> from blocks import Lookup
    >>> from flow import Graph
    >>> graph = Graph()
    >>> _ = graph.output("y", (graph.input("choice") >> Lookup([0.5, 2])) * graph.input("x"))
    >>> signal_inputs(graph)
    ('x',)
    """
    return tuple(View(graph, dtype=dtype).signals)
