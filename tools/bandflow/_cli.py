"""The `bandflow` command. Each command imports its work when called, so that --help is quick."""

from __future__ import annotations

import io
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from bandflow import _options as options
from bandflow._console import Result, perform
from bandflow._options import Reading, Writing, hertz

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _examples(*commands: str) -> str:
    return "\n\n".join(["Examples:", *(command.replace("[", "\\[") for command in commands)])


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("bandflow", version("bandflow"))
        raise typer.Exit


@app.callback(
    epilog=_examples("bandflow demo", "bandflow list", "bandflow split 'mdct(sine, 8)' in.wav -o bands")
)
def _main(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Check, draw and run filter banks.

    Exit codes: 0 done, 1 a check failed, 2 bad usage or input, 3 a disk or system failure.
    """


@app.command(epilog=_examples("bandflow demo", "bandflow demo trumpet.wav --levels 4 -o bank.png"))
def demo(
    recording: Annotated[
        str | None, typer.Argument(metavar="[IN]", help="By default, a made-up signal.")
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The diagram.")] = Path("bandflow-demo.svg"),
    levels: Annotated[int, typer.Option(min=1, max=10, help="How often the low band is split.")] = 3,
    input_format: options.InputFormat = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    precision: options.Precision = None,
    iq: options.Iq = None,
    json: options.Json = False,
) -> None:
    """Wire a wavelet bank from single blocks, draw it, verify it and stream a recording through it."""

    def command() -> Result:
        from bandflow import _demo

        return _demo.demo(
            recording, output, levels, Reading(input_format, hertz(rate), channels, precision, iq)
        )

    perform(command, json)


@app.command("list", epilog=_examples("bandflow list", "bandflow list stft"))
def list_banks(
    name: Annotated[str | None, typer.Argument(help="Describe this one in full.")] = None,
    json: options.Json = False,
) -> None:
    """List the ready-made banks and their parameters."""

    def command() -> Result:
        from bandflow import _inspect

        return _inspect.catalog(name)

    perform(command, json)


@app.command(
    epilog=_examples(
        "bandflow draw 'wavelet_tree(db4, 3)' -o tree.svg",
        "bandflow draw mybank.py:bank --part analysis -o analysis.json",
    )
)
def draw(
    graph: options.GraphText,
    output: Annotated[
        str, typer.Option("--output", "-o", help=".svg, .png, .pdf, .tex, .dot, or .json to save it.")
    ],
    part: options.Part = None,
    depth: Annotated[int | None, typer.Option(min=0, help="Levels of nested graphs to open.")] = None,
    lanes: Annotated[bool, typer.Option("--lanes", help="Open vector wires into branches.")] = False,
    width: Annotated[str | None, typer.Option(help="Fold a long chain to this width, such as 12cm.")] = None,
    theme: Annotated[str, typer.Option(help="light, dark or transparent.")] = "light",
    math: Annotated[bool, typer.Option("--math", help="Set names in $...$ as mathematics.")] = False,
    param: options.Parameters = None,
    json: options.Json = False,
) -> None:
    """Draw a graph, or a bank's round trip."""

    def command() -> Result:
        from bandflow import _expressions, _inspect

        return _inspect.draw(
            _expressions.part(_expressions.subject(graph, param or []), part, "round-trip"),
            output,
            {"depth": depth, "lanes": lanes, "width": width, "theme": theme, "math": math},
        )

    perform(command, json, piped=output == "-")


@app.command(
    epilog=_examples(
        "bandflow check 'two_channel(h0.csv, h1.csv)'",
        "bandflow check 'pqmf(8)' --tol 1e-2",
        "bandflow check fast.py:graph --against plain.json",
    )
)
def check(
    graph: options.GraphText,
    against: Annotated[
        str | None, typer.Option(metavar="GRAPH", help="Check equivalence to this instead.")
    ] = None,
    tol: Annotated[float | None, typer.Option(help="The largest relative error that passes.")] = None,
    wiring: Annotated[bool, typer.Option("--wiring", help="Check only ports, rates and loops.")] = False,
    part: options.Part = None,
    param: options.Parameters = None,
    json: options.Json = False,
) -> None:
    """Check a graph's wiring and whether it reconstructs. The exit code is 1 if not."""

    def command() -> Result:
        from bandflow import _inspect

        return _inspect.check(graph, param or [], part, against, tol, wiring)

    perform(command, json)


@app.command(epilog=_examples("bandflow report 'pqmf(8)' -o report.html --rate 48k"))
def report(
    graph: options.GraphText,
    output: Annotated[Path, typer.Option("--output", "-o", help="The HTML file.")] = Path("report.html"),
    title: Annotated[str | None, typer.Option(help="By default, GRAPH.")] = None,
    rate: Annotated[
        str | None, typer.Option("--rate", "--fs", help="Sample rate, for axes in hertz.")
    ] = None,
    param: options.Parameters = None,
    json: options.Json = False,
) -> None:
    """Write one HTML page about a bank or graph."""

    def command() -> Result:
        from bandflow import _expressions, _inspect

        fs = hertz(rate)
        return _inspect.report(
            _expressions.subject(graph, param or []), output, title or graph, float(fs) if fs else None
        )

    perform(command, json)


@app.command(
    epilog=_examples(
        "bandflow export 'pqmf(8)' -o bank.c --self-test",
        "bandflow export 'channelizer(taps.csv, 16)' -o radio.c --dtype complex64",
        "bandflow export fixed.py:graph -o firmware/filter.c --dtype int32",
        "bandflow export 'pqmf(8)' -o bank.c --snr 80 --signal speech.wav",
    )
)
def export(
    graph: options.GraphText,
    output: Annotated[Path, typer.Option("--output", "-o", help="The .c file; its .h goes beside it.")],
    dtype: Annotated[
        str | None,
        typer.Option(help="float32 (the default), float64, complex64, complex128, int16, int32 or int64."),
    ] = None,
    snr: options.Snr = None,
    bits: options.Bits = None,
    input_bits: options.InputBits = None,
    typical: options.TypicalSignal = None,
    iq: Annotated[bool, typer.Option("--iq", help="The inputs are complex, as pairs of that type.")] = False,
    tunable: Annotated[
        list[str] | None, typer.Option(metavar="BLOCK", help="Give this block a setter; repeatable.")
    ] = None,
    self_test: Annotated[
        bool, typer.Option("--self-test", help="Also write a main() that checks the code on the target.")
    ] = False,
    tile: Annotated[
        int | None, typer.Option(min=1, help="Input samples worked on at a time; fewer need less memory.")
    ] = None,
    precision: Annotated[str, typer.Option(help="mixed, or single for code with no double.")] = "mixed",
    force: Annotated[
        bool, typer.Option("--force", help="Allow replacing files that bandflow did not write.")
    ] = False,
    part: options.Part = None,
    param: options.Parameters = None,
    json: options.Json = False,
) -> None:
    """Write a graph, or a bank's analysis, as C: in floating point, or bit-true in integers."""

    def command() -> Result:
        from bandflow import _expressions

        chosen = _expressions.part(_expressions.subject(graph, param or []), part, "analysis")
        report, kind, is_complex = Result({}, []), dtype or "float32", iq
        if snr is not None or bits is not None:
            from bandflow._export import converted

            chosen, is_complex, kind, report = converted(
                chosen, snr, bits, input_bits or 16, typical or (), iq, dtype
            )
        elif typical or input_bits:
            raise ValueError("--signal and --input-bits are for choosing words; add --snr or --bits")
        paths = chosen.export_c(
            output,
            kind,
            complex=is_complex,
            tunable=tunable or (),
            self_test=self_test,
            tile=tile,
            precision=precision,
            overwrite=force,
        )
        written = [f"wrote {path}" for path in paths]
        return Result({"paths": list(map(str, paths)), **report.data}, [*report.lines, *written])

    perform(command, json)


@app.command(
    epilog=_examples(
        "bandflow run 'resampler(up=160, down=147)' cd.wav -o dat.wav",
        "bandflow run 'channelizer(taps.csv, 16)' capture.sigmf-meta -o channels.npy",
        "rtl_sdr - | bandflow run 'resampler(down=8)' - --input-format cu8 -o - > narrow.cf32",
    )
)
def run(
    graph: options.GraphText,
    inputs: Annotated[list[str], typer.Argument(metavar="IN...", help="A recording per input; - is a pipe.")],
    output: Annotated[
        list[str], typer.Option("--output", "-o", help="A file, or one per output; - is a pipe.")
    ],
    part: options.Part = None,
    param: options.Parameters = None,
    flush: Annotated[bool, typer.Option("--flush", help="Go on until a finite response is whole.")] = False,
    tail: Annotated[int, typer.Option(min=0, help="Go on for this many frames of silence.")] = 0,
    align: options.Align = False,
    delay: options.Delay = None,
    edges: options.Edges = "zero",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    input_format: options.InputFormat = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    precision: options.Precision = None,
    iq: options.Iq = None,
    output_format: options.OutputFormat = None,
    encoding: options.Encoding = None,
    force: options.Force = False,
    strict: options.Strict = False,
    json: options.Json = False,
) -> None:
    """Stream a recording of any length through a graph, or a bank's analysis."""

    def command() -> Result:
        from bandflow import _run

        reading = Reading(input_format, hertz(rate), channels, precision, iq)
        writing = Writing(output_format, encoding, force, strict)
        running = _run.Running(flush, tail, workers, scheduler, align or delay is not None, edges, delay)
        return _run.run(_run.named(graph, param or [], part), inputs, output, reading, writing, running)

    perform(command, json, piped=bool({"-", "/dev/stdout"} & {*output}))


@app.command(epilog=_examples("bandflow resample cd.wav -o dat.wav --to 48k"))
def resample(
    recording: Annotated[str, typer.Argument(metavar="IN", help="The recording; - is a pipe.")],
    output: Annotated[str, typer.Option("--output", "-o", help="A file; - is a pipe.")],
    to: Annotated[str, typer.Option(metavar="RATE", help="The new sample rate, such as 48000 or 44.1k.")],
    passband: Annotated[float, typer.Option(help="The share of the narrower band to keep.")] = 0.913,
    attenuation: Annotated[float, typer.Option(help="Of aliases and images, in dB.")] = 120,
    align: options.Align = True,
    edges: options.Edges = "zero",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    input_format: options.InputFormat = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    precision: options.Precision = None,
    iq: options.Iq = None,
    output_format: options.OutputFormat = None,
    encoding: options.Encoding = None,
    force: options.Force = False,
    strict: options.Strict = False,
    json: options.Json = False,
) -> None:
    """Change a recording's sample rate. The result is in time with the original, and as long."""

    def command() -> Result:
        from bandflow import _run

        reading = Reading(input_format, hertz(rate), channels, precision, iq)
        writing = Writing(output_format, encoding, force, strict)
        running = _run.Running(workers=workers, scheduler=scheduler, align=align, edges=edges)
        choice = _run.resampling(hertz(to, "--to"), passband, attenuation)
        return _run.run(choice, [recording], [output], reading, writing, running)

    perform(command, json, piped=output in ("-", "/dev/stdout"))


@app.command(
    epilog=_examples(
        "bandflow live --list", "bandflow live effect.py:graph", "bandflow live 'pqmf(8)' speech.wav"
    )
)
def live(
    graph: Annotated[
        str | None, typer.Argument(metavar="GRAPH", help="A bank, file.py:name, or a saved graph.")
    ] = None,
    recording: Annotated[
        str | None, typer.Argument(metavar="[IN]", help="A recording, in place of an input device.")
    ] = None,
    listing: Annotated[bool, typer.Option("--list", help="List the sound devices.")] = False,
    input: Annotated[
        str | None, typer.Option(help="The input device: its number, or part of its name.")
    ] = None,
    output: Annotated[str | None, typer.Option(help="The output device.")] = None,
    block: Annotated[int, typer.Option(min=1, help="Frames in each block of output.")] = 256,
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop after this long.")] = None,
    part: options.Part = None,
    param: options.Parameters = None,
    input_format: options.InputFormat = None,
    rate: options.Rate = None,
    channels: Annotated[
        int | None, typer.Option(min=1, help="Channels of a device, or of bare samples.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Run a graph, or a bank's round trip, from a sound device or a recording to a sound device."""

    def command() -> Result:
        from bandflow import _live

        if listing or graph is None:
            return _live.listing()
        reading, devices = Reading(input_format, hertz(rate), channels), _live.Devices(input, output, block)
        return _live.play(graph, param or [], part, recording, reading, devices, seconds)

    perform(command, json)


@app.command(
    epilog=_examples(
        "bandflow split 'wavelet_tree(db4, 4)' speech.wav -o bands", "bandflow merge bands -o again.wav"
    )
)
def split(
    graph: options.GraphText,
    recording: Annotated[str, typer.Argument(metavar="IN", help="The recording; - is a pipe.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the band files.")],
    param: options.Parameters = None,
    input_format: options.InputFormat = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    precision: options.Precision = None,
    iq: options.Iq = None,
    output_format: options.OutputFormat = None,
    encoding: options.Encoding = None,
    force: options.Force = False,
    strict: options.Strict = False,
    json: options.Json = False,
) -> None:
    """Split a recording into one file per band, with a manifest for `merge`."""

    def command() -> Result:
        from bandflow import _split

        reading = Reading(input_format, hertz(rate), channels, precision, iq)
        writing = Writing(output_format, encoding, force, strict)
        return _split.split(graph, param or [], recording, output, reading, writing)

    perform(command, json)


@app.command(epilog=_examples("bandflow merge bands -o again.wav", "bandflow merge bands -o - | aplay"))
def merge(
    bands: Annotated[Path, typer.Argument(help="The folder that `split` wrote, or its manifest.")],
    output: Annotated[str, typer.Option("--output", "-o", help="The recording to write; - is a pipe.")],
    graph: Annotated[
        str | None, typer.Option(metavar="GRAPH", help="Use this bank's synthesis instead.")
    ] = None,
    iq: options.Iq = None,
    output_format: options.OutputFormat = None,
    encoding: options.Encoding = None,
    force: options.Force = False,
    strict: options.Strict = False,
    json: options.Json = False,
) -> None:
    """Merge band files into a recording, aligned with the source and as long."""

    def command() -> Result:
        from bandflow import _merge

        return _merge.merge(bands, output, Writing(output_format, encoding, force, strict), graph, iq)

    perform(command, json, piped=output in ("-", "/dev/stdout"))


def main() -> None:
    """The entry point."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # labels such as ↓2, on a console without them
    # Exiting by exception, as Ctrl-C does, removes the temporary files.
    for name in "SIGTERM", "SIGHUP":
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    app(prog_name="bandflow")
