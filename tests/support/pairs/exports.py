"""Consumers that write a graph out: as a file, a networkx graph, a drawing or C."""

import contextlib
import re
import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import blocks as b
from flow import Graph, rewrite
from support.exported import Batch, numbers
from support.pairs.case import NAME
from support.pairs.consumer import NO_COEFFICIENTS, Refusal, assert_close, consumer
from support.pairs.own_blocks import supplied_in_c
from support.pairs.running import CUT, RAMP, retuned_by_hand
from support.reference import evaluate


@consumer("Graph.save", "Graph.load")
def saved(case):
    case.graph.save("graph.json")
    assert_close(evaluate(Graph.load("graph.json"), case.x), case.y)


@consumer("Graph.to_networkx", "Graph.from_networkx")
def networkx(case):
    view = case.graph.to_networkx()
    assert (view.in_degree(NAME), view.out_degree(NAME)) == (case.block.inputs, case.block.outputs)
    assert {rate for *_, rate in view.out_edges(NAME, data="rate")} == {case.block.rate}
    assert_close(Graph.from_networkx(view).run(*case.x), case.y)


@consumer("Graph.to_dot", "Graph.to_graphviz")
def graphviz(case):
    text = case.graph.to_dot(depth=0)
    assert text == case.graph.to_graphviz(depth=0).source and NAME in text
    assert text.count(" -> ") == case.block.inputs + case.block.outputs + (case.before is not None)


@consumer("Graph.draw", costly=True)
def drawn(case):
    def text(**options):
        case.graph.draw("graph.svg", **options)
        return "".join(ElementTree.parse("graph.svg").getroot().itertext())

    closed, opened = text(), text(lanes=True)
    assert all(name in closed for name in (NAME, *case.graph.inputs, *case.graph.outputs))
    assert all(f"y0[{lane}]" in opened for lane in range(case.y[0].shape[1] if case.y[0].ndim > 1 else 0))
    case.graph.draw("graph.tex")
    assert NAME in Path("graph.tex").read_text("utf-8")


def run_in_c(case, graph, inputs, **options):
    batch = Batch(Path.cwd())
    batch.add(graph, inputs, supplied=supplied_in_c(case.block), **options)
    return batch.run()[0]


def flat(case, outputs):
    """Outputs as C lays them out."""
    return [numbers(y if case.complex else y.real) for y in outputs]


@consumer("Graph.export_c", costly=True)
def c_floating(case):
    assert_close(run_in_c(case, case.graph, case.x), flat(case, case.y))


@consumer(costly=True)
def c_self_test(case):
    batch = Batch(Path.cwd())
    number = batch.add(case.graph, case.x, supplied=supplied_in_c(case.block), self_test=True)
    assert "passed" in batch.run_self_test(number)


@consumer(costly=True)
def c_single(case):
    batch, x = (
        Batch(Path.cwd()),
        [x.astype(np.complex64 if np.iscomplexobj(x) else np.float32) for x in case.x],
    )
    supplied = supplied_in_c(case.block)

    def in_floats(header):
        return (supplied(header) if callable(supplied) else supplied).replace("double", "float")

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "in single precision")  # as it is for a pole on the circle
        batch.add(case.graph, x, supplied=in_floats, precision="single", self_test=True)
    assert "double" not in Path("case0.c").read_text() + Path("case0.h").read_text()
    assert "passed" in batch.run_self_test(0)


def setter_call(case):
    """The C statement that retunes the block, as its header declares it, and the length of its ramp."""
    _, header = case.graph.export_c("header.c", tunable=[NAME])
    name, declared = min(re.findall(r"void header_((?:ramp|set)_\w+)\(([^)]*)\);", header.read_text()))
    values, arguments = case.tuned.parameters() | case.retuned | {"ramp": RAMP}, ["state"]
    for parameter in declared.split(",")[1:]:
        key = re.search(r"(?:new_)?(\w+)(\[.*)?$", parameter)[1]
        kind = np.asarray(case.tuned.parameters().get(key, 0)).dtype
        listed = str(numbers(np.ravel(values[key]).astype(kind)).tolist())[1:-1]
        arguments.append(f"(double[]){{{listed}}}" if re.search(r"[\[*]", parameter) else listed)
    return f"$_{name}({', '.join(arguments)});", RAMP if "ramp" in declared else 1


NO_SETTER = Refusal(
    lambda case: not case.ramps and not isinstance(case.block, b.Custom), "cannot be followed"
)
UNTRACEABLE = Refusal(lambda case: not case.traceable, "cannot be tunable in C")


@consumer(refuses=[NO_COEFFICIENTS, NO_SETTER, UNTRACEABLE], costly=True)
def c_tunable(case):
    call, ramp = setter_call(case)
    found = run_in_c(case, case.graph, case.x, tunable=[NAME], between=(CUT, call))
    assert_close(found, flat(case, retuned_by_hand(case, ramp)))


@consumer(refuses=[Refusal(lambda case: not case.integer, "integer")], costly=True)
def c_integer(case):
    scale = 2**13
    with pytest.warns(UserWarning, match="overflow far") if case.marginal else contextlib.nullcontext():
        graph = rewrite.quantize(rewrite.round_coefficients(case.graph, 10), 16, 4.0, rounding="floor")
    words = [x if case.side and x is case.x[-1] else x * scale for x in case.x]
    found = run_in_c(case, graph, [x.astype(np.int32) for x in words])
    step = 2.0 ** (1 - case.block.bits) if isinstance(case.block, b.Quantizer) else 1 / scale
    assert_close([y * step for y in found], flat(case, evaluate(graph, case.x)), 0)
