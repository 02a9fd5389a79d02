"""The verifier passes a sound net, and names the pass that breaks one."""

import numpy as np
import pytest

import blocks as b
from blocks.model import Shape, Term, WeightedSum
from flow import Graph
from flow._backend.native import costs
from flow._ir.verifier import BrokenNetError
from flow._passes.pipeline import Settings, run_passes
from support.operations import lowered


def drops_a_node(net, first, second):
    net.remove(first)


def forgets_a_reader(net, first, second):
    first.outputs[0].readers.clear()


def keeps_a_stale_reader(net, first, second):
    second.outputs[0].readers[first] = None


def forgets_a_source(net, first, second):
    first.outputs[0].source = None


def writes_twice(net, first, second):
    first.outputs.append(second.outputs[0])


def changes_a_shape(net, first, second):
    first.outputs[0].shape = Shape(2)


def changes_a_rate(net, first, second):
    second.outputs[0].rate *= 2


def reads_ahead(net, first, second):
    first.item = WeightedSum([Term(0, -1, 1.0)])


def drops_the_delay_in_a_loop(net, first, second):
    first.item = WeightedSum([Term(0, 0, 1.0), Term(1, 0, 0.5)])


def forgets_the_output(net, first, second):
    second.outputs[0].exported = False


FAULTS = {
    drops_a_node: "which nothing writes",
    forgets_a_reader: "does not know that .* reads it",
    keeps_a_stale_reader: "among its readers",
    forgets_a_source: "does not know that .* writes it",
    writes_twice: "written twice",
    changes_a_shape: "does not fit its wires",
    changes_a_rate: "changes the rate by 1/2",
    reads_ahead: "reads ahead",
    drops_the_delay_in_a_loop: "delay-free loop",
    forgets_the_output: "not marked as an output",
}


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.__name__)
def test_a_faulty_pass_is_named(fault, monkeypatch):
    def harmless(net, settings):
        pass

    def faulty(net, settings):
        fault(net, *net.nodes)

    monkeypatch.setenv("BANDFLOW_VERIFY", "1")
    net = lowered(Graph.of(b.IIR([1], [1, -0.5]) >> b.Decimator(2)))
    with pytest.raises(BrokenNetError, match=f"after faulty, .*{FAULTS[fault]}"):
        run_passes(net, [harmless, faulty, harmless], Settings(np.float64, costs, recursive=True))
