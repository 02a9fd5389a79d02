"""The delay of a graph, as one number for each output."""

from __future__ import annotations

from fractions import Fraction

from numpy.typing import DTypeLike

from flow._analysis.model.view import Names, Subject, View, end_to_end
from flow._errors import GraphError
from flow._measure.latency import Timing


def latency(
    graph: Subject, *, output: Names = None, dtype: DTypeLike = float
) -> Fraction | tuple[Fraction, ...]:
    """The delay in input samples, which is what ``graph.run(x, align=True)`` takes out.

    It must be the same at all frequencies and in all lanes. Quantizers, thresholds and gains that a
    side chain works out leave it as it is. Where there is none, a `GraphError` says why.

    Parameters
    ----------
    graph : Graph, Block or Bank
        Of a bank, its round trip. Samples are those of the first of its `signal_inputs`.
    output : str or sequence of str, optional
        Outputs, named wires or blocks; by default all the outputs.
    dtype : dtype
        The type of the inputs. A graph that takes only complex input needs ``complex``.

    Returns
    -------
    Fraction, or a tuple of them for several outputs

    Examples
    --------
    >>> from blocks import FIR, Interpolator, Quantizer
    >>> latency(Interpolator(2) >> FIR([1, 2, 1]) >> Quantizer(4))
    Fraction(1, 2)
    """
    view = View(end_to_end(graph), output=output, dtype=dtype)
    timing, found = Timing(view.net), []
    for name in view.targets:
        try:
            found.append(timing.latency(name) * view.source.rate)
            if doubt := timing.doubt(name):
                raise GraphError(f"'{doubt.block}' {doubt.reason}", [doubt.block])
        except GraphError as error:
            advice = "to take a delay out all the same, state it with run(x, align=True, delay=...)"
            raise GraphError(
                f"{view.blocks.diagram} has no latency: {error}; {advice}", error.blocks
            ) from None
    return found[0] if len(found) == 1 else tuple(found)
