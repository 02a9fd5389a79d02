"""GRAPH on the command line: `pqmf(8)`, `pqmf:channels=8`, `file.py:name` or a saved graph.

The text is parsed, never evaluated. It can call only the public factories, design functions and
blocks, and SciPy's windows.
"""

from __future__ import annotations

import ast
import difflib
import functools
import inspect
import os
import re
import runpy
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from fractions import Fraction
from pathlib import Path
from typing import Any

import blocks
import graphs
from bandflow._tuning import Tuning
from blocks import Block
from blocks.model import MAX_SIZE, whole
from flow import Graph, GraphError, identify
from flow.io import read_taps
from graphs import Bank

MAX_NESTING = 16
_DATA = {".csv", ".tsv", ".txt", ".dat", ".fcf", ".npy", ".npz", ".mat", ".json", ".py"}
_DATA |= {".coe", ".h", ".c", ".xlsx", ".wav"}
_DECIMAL_MARKS = {"decimal-comma": ",", "decimal-point": "."}
_CURE = re.compile(r"\b(?:column|variable|decimal|table)=(?:'[^']*'|\w+)?")
_WORDS = {"true": True, "false": False, "none": None}
_NAMED = re.compile(r"(?s)([A-Za-z_]\w*)\s*=(.*)")
_METHOD = re.compile(r"(?s)([A-Za-z_]\w*)\.(.+)")
_CALL = re.compile(r"(?s)([A-Za-z_]\w*)(?:\s*\((.*)\)|:(.*))")


def factories() -> dict[str, Callable[..., Any]]:
    """The public functions of `graphs`, by name."""
    return {
        name: item for name in sorted(graphs.__all__) if inspect.isfunction(item := getattr(graphs, name))
    }


def subject(text: str, extra: Sequence[str] = ()) -> Bank | Graph:
    """The bank or graph that `text` names, with `extra` parameters as "name=value"."""
    return _subject(text, extra, Tuning(None))


def subject_for(
    rate: Fraction | None, text: str, extra: Sequence[str] = ()
) -> tuple[Bank | Graph, list[str]]:
    """The same for a recording at `rate`, with a warning if it is designed for another."""
    tuning = Tuning(rate)
    found = _subject(text, extra, tuning)
    return found, tuning.warnings(found)


def _subject(text: str, extra: Sequence[str], tuning: Tuning) -> Bank | Graph:
    text = text.strip()
    script = re.fullmatch(r"(?si)(.+?\.py)(?::(.*))?", text)
    if script:
        found = _from_script(Path(script[1]), script[2], extra, tuning)
    elif (text.lower().endswith(".json") and not _is_call(text)) or (
        Path(text[:250]).is_file() and text not in factories()
    ):
        if extra:
            raise ValueError(f"{text} is a saved graph, which takes no parameters")
        found = Graph.load(text)
    else:
        name, arguments = _call_parts(text)
        found = _call(name, _function(name), [*arguments, *extra], 0, tuning)
    if not isinstance(found, Bank | Graph | Block):
        raise ValueError(f"{text} is not a bank, a graph or a block, but a {type(found).__name__}")
    return found if isinstance(found, Bank) else Graph.of(found)


def _is_call(text: str) -> bool:
    return bool((call := _CALL.fullmatch(text)) and call[1] in _functions())


def _call_parts(text: str) -> tuple[str, list[str]]:
    if call := _CALL.fullmatch(text):
        return call[1], _split(call[2] or call[3] or "")
    if not re.fullmatch(r"[\w-]+", text):
        raise ValueError(f"{text!r:.80} is not a file, nor a bank such as 'pqmf(8)'; see `bandflow list`")
    return text.replace("-", "_"), []


def _functions() -> dict[str, Callable[..., Any]]:
    design = {name: getattr(graphs.design, name) for name in graphs.design.__all__}
    kinds = {name: kind for name in blocks.__all__ if isinstance(kind := getattr(blocks, name), type)}
    return (
        {name: f for name, f in design.items() if inspect.isfunction(f)}
        | kinds
        | factories()
        | {"firwin": _firwin}
    )


def _function(name: str) -> Callable[..., Any]:
    known = _functions()
    if name not in known:
        near = difflib.get_close_matches(name, known, 3)
        hint = f"did you mean {' or '.join(near)}? See" if near else "see"
        raise ValueError(f"there is no bank or file called {name!r:.60}; {hint} `bandflow list`")
    return known[name]


def _firwin(
    length: int, cutoff: float | list[float], window: Any = "hamming", pass_zero: Any = True, fs: float = 2.0
) -> Any:
    from scipy.signal import firwin

    return firwin(whole(length, "firwin length"), cutoff, window=window, pass_zero=pass_zero, fs=fs)


def _window(name: str) -> Callable[..., Any] | None:
    from scipy.signal import windows

    def window(length: int, *shape: float, sym: bool = False) -> Any:
        return windows.get_window(
            (name, *shape) if shape else name, whole(length, f"{name} length", 1, MAX_SIZE), not sym
        )

    return window if name in windows.__all__ and name != "get_window" else None


def _split(text: str) -> list[str]:
    """Cut at the commas that are outside brackets and quotes."""
    pieces, depth = [""], 0
    for token in re.findall(r"""(?s)"[^"]*"|'[^']*'|.""", text):
        depth += (token in "([") - (token in ")]")
        if depth < 0:
            break
        if token == "," and not depth:
            pieces.append("")
        else:
            pieces[-1] += token
    if depth:
        raise ValueError(f"the brackets in {text!r:.80} do not match")
    return [piece.strip() for piece in (pieces if pieces[-1].strip() else pieces[:-1])]


def _call(
    name: str, function: Callable[..., Any], arguments: Sequence[str], depth: int, tuning: Tuning
) -> Any:
    signature = inspect.signature(function)
    given: list[Any] = []
    named: dict[str, Any] = {}
    for argument in arguments:
        pair = _NAMED.fullmatch(argument)
        key = pair[1] if pair else [*signature.parameters, ""][min(len(given), len(signature.parameters))]
        kind = str(signature.parameters[key].annotation) if key in signature.parameters else ""
        text = pair[2].strip() if pair else argument
        # "9/7" names a wavelet, where a name is allowed.
        is_name = re.search(r"\b(str|Any)\b", kind) and "float" not in kind and re.fullmatch(r"\d+/\d+", text)
        value = text if is_name else _value(text, depth + 1, tuning)
        if not pair:
            given.append(value)
        elif named.setdefault(key, value) is not value:
            raise ValueError(f"{name}: '{key}' is given twice")
    try:
        return tuning.call(name, function, given, named)
    except (TypeError, ArithmeticError, LookupError, AttributeError) as error:  # wrong arguments
        raise ValueError(f"{name}: {error}; it is called as {usage(name, function)}") from error


def usage(name: str, function: Callable[..., Any]) -> str:
    """A signature without its types."""
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return name + str(signature.replace(parameters=bare, return_annotation=signature.empty))


def _value(text: str, depth: int, tuning: Tuning) -> Any:
    if depth > MAX_NESTING:
        raise ValueError(f"the parameters are nested more than {MAX_NESTING} deep")
    if not text:
        raise ValueError("a parameter has no value")
    if text[0] + text[-1] in ("[]", "()"):
        items = [_value(item, depth + 1, tuning) for item in _split(text[1:-1])]
        return items if text[0] == "[" else items[0] if len(items) == 1 and "," not in text else tuple(items)
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if (ratio := re.fullmatch(r"([-+]?\d{1,18})/([1-9]\d{0,17})", text)) is not None:
        return int(ratio[1]) / int(ratio[2])
    if re.fullmatch(r"[-+]?[\d.][\d._]*(e[-+]?\d+)?([-+][\d.]+(e[-+]?\d+)?)?j?", text.lower()):
        try:
            return ast.literal_eval(text)
        except (SyntaxError, ValueError):
            raise ValueError(f"{text!r:.60} is not a number") from None
    if len(text) > 1 and text[0] == text[-1] in "'\"":
        text = text[1:-1]
    elif (call := _CALL.fullmatch(text)) and call[2] is not None:
        function = _functions().get(call[1]) or _window(call[1]) or _function(call[1])
        return _call(call[1], function, _split(call[2]), depth, tuning)
    return _file_or_word(text, tuning)


def _file_or_word(text: str, tuning: Tuning) -> Any:
    """Taps from `file` or `file:part`, a graph from its file, or else the text itself."""
    pieces = text.removeprefix("@").split(":")
    names = [":".join(pieces[:k]) for k in range(len(pieces), 0, -1)]  # a path may hold colons too
    name = next(filter(os.path.isfile, names), None) or next(
        (name for name in reversed(names) if Path(name).suffix), names[0]
    )
    parts = [part for part in pieces[name.count(":") + 1 :] if part]
    suffix = Path(name).suffix.lower()
    if not (text.startswith("@") or suffix in _DATA or (re.search(r"[./\\]", name) and Path(name).is_file())):
        return text
    if suffix == ".py" or (suffix == ".json" and _is_saved_graph(name)):
        return _subject(text.removeprefix("@"), (), tuning)
    return _taps(name, parts)


def _taps(name: str, parts: list[str]) -> Any:
    """`parts` may give a variable, then a column or "*", and a decimal mark."""
    decimal = next((_DECIMAL_MARKS[part] for part in parts if part in _DECIMAL_MARKS), None)
    *outer, last = [part for part in parts if part not in _DECIMAL_MARKS] or [""]
    column = None if last in ("", "*") else int(last) if last.isdecimal() else last.strip("'\"")
    try:
        return read_taps(
            name, variable=":".join(outer) or None, column=column, decimal=decimal, table=last == "*"
        )
    except ValueError as error:  # name the cure as it is written here
        raise ValueError(_CURE.sub(lambda cure: f"{name}:{_as_part(cure[0])}", str(error))) from None


def _as_part(argument: str) -> str:
    """What stands after a file's name for this argument of `read_taps`."""
    key, _, value = argument.partition("=")
    if key == "decimal":
        return "decimal-comma" if "," in value else "decimal-point"
    return "*" if key == "table" else (value.strip("'") if key == "variable" else value) or key.upper()


def _is_saved_graph(name: str) -> bool:
    """Other JSON files hold taps."""
    with open(name, "rb") as file:
        return b"bandflow graph" in file.read(1 << 28).replace(b"\0", b"")


def _from_script(path: Path, wanted: str | None, extra: Sequence[str], tuning: Tuning) -> Any:
    """Run the user's own file, and take from it a graph, or what a function of theirs returns."""
    path.stat()
    sys.path.insert(0, str(path.resolve().parent))  # as `python file.py` does
    method = _METHOD.fullmatch(wanted or "")
    name, arguments = _call_parts(method[2] if method else wanted) if wanted else ("", [])
    try:
        with redirect_stdout(sys.stderr):  # standard output may be carrying samples or JSON
            names = runpy.run_path(str(path), run_name="bandflow_script")
            if method:
                owner = method[1]
                if not hasattr(names.get(owner), name):
                    raise ValueError(f"{path} has no {owner}.{name}")
                names = {name: getattr(names[owner], name)}
            offered = [key for key, item in names.items() if isinstance(item, Bank | Graph)]
            if not name and len(offered) == 1:
                name = offered[0]
            if name not in names:
                raise ValueError(
                    f"name a graph in {path}, as in {path}:NAME; it has {', '.join(offered) or 'none'}"
                )
            if callable(names[name]):
                return _from_callable(name, names[name], [*arguments, *extra], tuning)
    except (Exception, SystemExit) as failure:
        error = failure.__cause__ or failure
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        if not lines and not isinstance(error, SyntaxError):
            raise
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        raise (GraphError if isinstance(error, GraphError) else ValueError)(
            f"{place}: {type(error).__name__}: {error}"
        ) from None
    if arguments or extra:
        raise ValueError(f"{name} in {path} is not a function, so it takes no parameters")
    return names[name]


def _from_callable(name: str, function: Any, arguments: Sequence[str], tuning: Tuning) -> Any:
    """What a factory returns; or the graph of a torch module, or of a function that lacks its signal."""
    if hasattr(function, "forward") and not isinstance(function, type) and not arguments:
        return identify(function)
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())
    keys = [match and match[1] for match in map(_NAMED.fullmatch, arguments)]
    required = [p.name for p in parameters[:1] if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    missing = required[0] if required else None
    if missing in (None, "fs", *keys) or None in keys:
        made = _call(name, function, arguments, 0, tuning)
        return identify(made) if callable(made) else made

    def identified(**named: Any) -> Graph:
        try:
            return identify(functools.wraps(function)(lambda x: function(x, **named)))
        except TypeError as error:  # it gives no signal, so it is a factory that lacks an argument
            raise TypeError(
                f"missing a required argument: {missing!r}; or if that is the signal, {error}"
            ) from None

    identified.__signature__ = signature.replace(parameters=parameters[1:])  # type: ignore[attr-defined]
    return _call(name, identified, arguments, 0, tuning)


def part(found: Bank | Graph, name: str | None, default: str) -> Graph:
    """A bank's "analysis", "synthesis" or "round-trip"; a graph as it is."""
    if isinstance(found, Graph):
        if name is not None:
            raise ValueError(f"--part is for banks, and {found!r} is a single graph")
        return found
    name = (name or (default if found.synthesis else "analysis")).replace("-", "_")
    if name not in ("analysis", "synthesis", "round_trip"):
        raise ValueError(f"--part must be analysis, synthesis or round-trip, not {name!r}")
    if name != "analysis" and found.synthesis is None:
        raise ValueError("this bank has no synthesis; derive_synthesis(...) can look for one")
    graph: Graph = getattr(found, name)
    return graph
