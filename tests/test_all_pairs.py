"""Every block goes through every consumer of graphs, and agrees with an independent answer or is refused.

The blocks are in support/pairs/cases.py, and the consumers in the modules beside it. By default each costly
consumer is given a share of the blocks. `make test-pairs` gives it all of them.
"""

import dataclasses
import inspect
import re
import zlib

import pytest

import blocks
import flow
from support.pairs import CONSUMERS
from support.pairs.case import NAME
from support.pairs.cases import CASES
from support.pairs.own_blocks import Allpass, register
from support.scale import SCALE

ONE_IN, COSTLY_ONE_IN = (3, 12) if SCALE == 1 else (1, 1)
"""How many blocks there are for each that a consumer is given. `make test-pairs` gives it all."""

TAKE_NO_GRAPH = {
    "flow.identify",
    "flow.is_cola",
    "flow.is_nyquist",
    "flow.io.create_recording",
    "flow.io.open_recording",
    "flow.io.read_taps",
    "Graph.name",
    "Graph.inputs",
    "Graph.outputs",
}

NEED_TORCH = {"Graph.to_torch"}
"""These get every block in tests/flow/backend/torch, which `make test-torch` runs."""


def pairs():
    for name, consumer in CONSUMERS.items():
        for block, case in CASES.items():
            pair = f"{name}: {block}"
            if (
                zlib.crc32(pair.encode()) % (COSTLY_ONE_IN if consumer.costly or case.further else ONE_IN)
                == 0
            ):
                yield pytest.param(consumer, case.scalar if consumer.scalar else case, id=pair)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("pairs")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("consumer", "case"), list(pairs()))
def test_pair(consumer, case, folder, monkeypatch):
    monkeypatch.chdir(folder)
    refusal = next((refusal for refusal in consumer.refuses if refusal.applies(case)), None)
    if refusal is None:
        consumer.check(case)
        return
    with pytest.raises(refusal.kind) as caught:
        consumer.check(case)
    message = str(caught.value)
    assert re.search(refusal.reason, message), message
    assert not refusal.named or f"'{NAME}" in message, message


@register
class NearMiss(Allpass):
    def twin(self):
        return Allpass(self.a + 1e-9, self.delay).twin()


@pytest.mark.parametrize(
    "name",
    ["stream", "checkpoint", "ramp", "edges", "frequency_response", "state_space", "expand", "c_floating"],
)
def test_a_block_that_is_slightly_off_its_reference_fails(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    case = dataclasses.replace(CASES["own allpass"], block=NearMiss(0.16, 2))
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        CONSUMERS[name].check(case)


def test_every_block_has_a_case():
    exported = {getattr(blocks, name) for name in blocks.__all__}
    kinds = {kind for kind in exported if inspect.isclass(kind) and issubclass(kind, blocks.Block)}
    assert kinds - {type(case.block) for case in CASES.values()} == {blocks.Block}


def test_every_consumer_has_an_entry():
    public = {"flow.live.Adapter"}
    for module in flow, flow.algebra, flow.rewrite, flow.plot, flow.distributed, flow.io:
        functions = [name for name in module.__all__ if inspect.isfunction(getattr(module, name))]
        public |= {f"{module.__name__}.{name}" for name in functions}
    for kind in flow.Graph, flow.Stream:
        public |= {f"{kind.__name__}.{name}" for name in vars(kind) if not name.startswith("_")}
    covered = {name for consumer in CONSUMERS.values() for name in consumer.covers}
    assert public == covered | TAKE_NO_GRAPH | NEED_TORCH
