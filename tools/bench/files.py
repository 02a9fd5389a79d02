"""Long recordings: the command line's memory, and the speed-up from Dask workers."""

from __future__ import annotations

import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

BANK = "channelizer(channels=16)"

# The peak is read inside the child: getrusage would count this process's memory from before exec.
_MEASURED = """
import atexit, re, resource, sys
def report():
    try:
        peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes, on macOS
    print(peak)
atexit.register(report)
from bandflow._cli import main
main()
"""


def memory(sizes: Sequence[int] = (200_000_000, 2_000_000_000)) -> list[str]:
    """Peak resident memory of `bandflow run` on IQ files of these many bytes."""
    lines = []
    noise = np.random.default_rng(0).standard_normal(1 << 20, np.float32).tobytes()
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.cf32"), Path(folder, "out.npy")
        command = [sys.executable, "-c", _MEASURED, "run", BANK, str(source), "-o", str(target)]
        for size in 1 << 20, *sizes:  # the first run fills the kernel cache
            with source.open("wb") as file:
                for start in range(0, size, len(noise)):
                    file.write(noise[: size - start])
            started = time.perf_counter()
            peak = int(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split()[-1])
            seconds = time.perf_counter() - started
            lines.append(
                f"bandflow run {BANK}, {size / 1e6:,.0f} MB: peak {peak / 1e6:.0f} MB, {seconds:.1f} s"
            )
            target.unlink()
    return lines[1:]


def dask(samples: int = 1 << 24, repeats: int = 3) -> list[str]:
    """Two worker processes against one, on 64 filters of 1,024 taps and the power in each band."""
    import dask.array as da
    from distributed import Client, LocalCluster

    import graphs
    from blocks import Magnitude
    from flow.distributed import run

    filters = np.random.default_rng(0).standard_normal((64, 1024))
    graph = graphs.filter_bank(filters, 16).analysis >> Magnitude()
    x = da.random.default_rng(0).standard_normal(samples, chunks=samples // 32)
    seconds: list[list[float]] = [[], []]
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": http,
    }
    results = []
    with contextlib.ExitStack() as stack:
        clusters = [stack.enter_context(LocalCluster(n_workers=count, **options)) for count in (1, 2)]
        clients = [stack.enter_context(Client(cluster, set_as_default=False)) for cluster in clusters]
        for _ in range(repeats + 1):  # the first round compiles; the two clusters take turns
            for client, times in zip(clients, seconds, strict=True):
                power = (run(graph, x) ** 2).mean(axis=0)  # new tasks each time, so that no result is reused
                started = time.perf_counter()
                results.append(client.compute(power).result())
                times.append(time.perf_counter() - started)
    if not np.allclose(results, results[0], rtol=1e-12):
        raise RuntimeError("one and two workers disagree")
    one, two = (statistics.median(times[1:]) for times in seconds)
    return [f"Dask, {samples:,} samples: 1 worker {one:.2f} s, 2 workers {two:.2f} s, {one / two:.2f}x"]
