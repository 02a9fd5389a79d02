"""Print the benchmark's tables in Markdown."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Iterable

_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+avx,+fma,+bmi2,+sse4.2"}


def main() -> None:
    # One thread for the peers' BLAS, with the kernels it picks for this CPU; set before NumPy loads.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for name in "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE":
        os.environ.pop(name, None)
    from blocks import Gain
    from flow import Graph

    from . import (
        algebra,
        auditory,
        control,
        design,
        drawing,
        drawn,
        exported,
        files,
        filters,
        fitting,
        fixed_point,
        formulas,
        jobs,
        multirate,
        music,
        scale,
        stability,
        sweep,
        training,
        wired,
        words,
        workloads,
    )

    compiled = Graph.of(Gain(2)).compile().schedule

    def avx2() -> list[str]:
        if compiled.vector_bits <= 256:
            return ["This CPU has nothing wider than AVX2."]
        command = [sys.executable, "-m", "tools.bench", "--python-peers", "peers"]
        return [
            subprocess.run(
                command, env=os.environ | _AVX2, check=True, stdout=subprocess.PIPE, text=True
            ).stdout
        ]

    parser = argparse.ArgumentParser(prog="python -m tools.bench", description=__doc__)
    sections: dict[str, Callable[[], Iterable[str]]] = {
        "peers": lambda: workloads.report(options.only, not options.python_peers),
        "avx2": avx2,
        "jobs": lambda: jobs.report(*options.only),
        "ipp": filters.against_ipp,
        "small": filters.small_blocks,
        "sweep": lambda: sweep.report(*options.only),
        "drawn": drawn.report,
        "wired": wired.report,
        "control": control.report,
        "formulas": formulas.report,
        "resampling": multirate.resampling,
        "octaves": multirate.octaves,
        "gammatone": auditory.gammatone,
        "music": music.report,
        "export": lambda: exported.report(options.only),
        "words": words.report,
        "fixed": fixed_point.report,
        "torch": training.report,
        "scale": scale.report,
        "analysis": scale.analysis,
        "stability": stability.report,
        "algebra": algebra.report,
        "fit": fitting.report,
        "design": design.report,
        "drawing": drawing.report,
        "files": lambda: [*files.memory(), *files.dask()],
    }
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument(
        "--only", action="append", default=[], help="a workload (W1), or words of a job or a sweep's shape"
    )
    parser.add_argument(
        "--python-peers", action="store_true", help="leave out IPP, liquid-dsp, Faust and GNU Radio"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"no section called {', '.join(unknown)}")
    print(f"Compiled for {compiled.cpu}, {compiled.vector_bits}-bit vectors. Rates in Msamples/s.")
    for name in options.sections or sections:
        print(f"\n## {name}\n")
        for line in sections[name]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
