"""`bandflow list`, `draw`, `check` and `report`: the commands that read no recording."""

from __future__ import annotations

import dataclasses
import inspect
import sys
import textwrap
from pathlib import Path
from typing import Any

from bandflow._console import FAILED_CHECK, Result
from bandflow._expressions import factories, part, subject, usage
from flow import Graph, GraphError, check_equivalent, check_reconstruction
from flow.io import Outputs
from graphs import Bank


def catalog(name: str | None) -> Result:
    """Every ready-made bank in brief, or one in full."""
    known = factories()
    if name is not None and name not in known:
        raise ValueError(f"there is no bank called {name!r}; choose from {', '.join(known)}")
    entries, lines = [], []
    for key, function in known.items() if name is None else [(name, known[name])]:
        text = inspect.getdoc(function) or ""
        summary = " ".join(text.split("\n\n")[0].split())
        parameters = [
            {"name": p.name, "required": p.default is p.empty}
            for p in inspect.signature(function).parameters.values()
            if p.kind is not p.VAR_KEYWORD
        ]
        entries.append(
            {"name": key, "usage": usage(key, function), "summary": summary, "parameters": parameters}
        )
        lines += [usage(key, function), textwrap.indent(text if name else summary, "    ")]
    return Result({"banks": entries}, lines)


def draw(graph: Graph, output: str, options: dict[str, Any]) -> Result:
    """The diagram as a picture or DOT text, or the graph itself as JSON."""
    suffix = Path(output).suffix.lower()
    if output == "-":
        sys.stdout.buffer.write(graph.to_dot(**options).encode())
        return Result({"path": output}, [])
    if suffix == ".json":
        graph.save(output)
    elif suffix in (".dot", ".gv"):
        with Outputs() as files:
            files.reserve(output).write_text(graph.to_dot(**options), "utf-8")
    else:
        graph.draw(output, **options)
    return Result({"path": output}, [f"wrote {output}"])


def check(
    text: str, parameters: list[str], name: str | None, against: str | None, tol: float | None, wiring: bool
) -> Result:
    """Check the wiring, then equivalence to another graph or else, where it can apply, reconstruction."""
    found = subject(text, parameters)
    graph = part(found, name, "round-trip")
    try:
        graph.validate()
    except GraphError as error:
        data = {"passed": False, "valid": False, "fault": str(error), "blocks": error.blocks}
        return Result(data, [f"Not valid: {error}"], code=FAILED_CHECK)
    try:
        stream = graph.compile()
    except GraphError:  # it needs complex input
        stream = graph.compile(complex)
    result = Result({"passed": True, "valid": True, "name": graph.name}, [f"Valid: {graph.name or text}"])
    for key, ports in ("inputs", stream.inputs), ("outputs", stream.outputs):
        result.data[key] = [{"name": p.name, "rate": str(p.rate), "width": p.width} for p in ports]
        result.lines += [
            f"  {key[:-1]} {p.name}: rate {p.rate}" + f", {p.width} lanes" * bool(p.width) for p in ports
        ]
    if graph.steps:
        result.data["steps"] = list(graph.steps)
        result.lines += [f"  {step}" for step in graph.steps]
    x, y = stream.inputs[0], stream.outputs[0]
    round_trip = isinstance(found, Bank) and found.synthesis is not None and graph is found.round_trip
    alike = len(stream.inputs) == len(stream.outputs) == 1 and (x.rate, x.width) == (y.rate, y.width)
    report: Any
    if against is not None:
        other = subject(against)
        other = part(other, name if isinstance(other, Bank) else None, "round-trip")
        key, report = "equivalence", check_equivalent(graph, other, tol=tol)
    elif not wiring and (round_trip or alike):
        key, report = "reconstruction", check_reconstruction(graph, tol=tol)
    else:
        return result
    fields = [field.name for field in dataclasses.fields(report) if field.name != "counterexample"]
    result.data |= {"passed": bool(report), key: {field: getattr(report, field) for field in fields}}
    result.lines.append(str(report))
    result.code = 0 if report else FAILED_CHECK
    return result


def report(found: Bank | Graph, output: Path, title: str, fs: float | None) -> Result:
    """One HTML page about a bank or graph."""
    from bandflow._report import write_report

    write_report(found, output, title=title, fs=fs)
    return Result({"path": str(output)}, [f"wrote {output}"])
