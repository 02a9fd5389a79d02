"""Runs one GNU Radio block for each line on standard input and prints the seconds in its work().

It needs the Python that GNU Radio was installed for. Arguments: a block's name and a job folder.
"""

import os
import sys
from pathlib import Path

import numpy as np


def main(kind: str, folder: Path) -> None:
    os.environ.update(GR_CONF_PERFCOUNTERS_ON="True", GR_CONF_PERFCOUNTERS_CLOCK="thread")
    from gnuradio import blocks, filter, gr

    job = np.load(folder / "job.npz")
    taps, x = job["taps"].tolist(), job["x"]
    suffix, lanes = ("c", 64) if kind == "channelizer" else ("f", 1)
    source = getattr(blocks, f"vector_source_{suffix}")(x.tolist())
    for number, _ in enumerate(sys.stdin):
        graph = gr.top_block()
        source.rewind()
        if kind == "channelizer":
            block, feed = (
                filter.pfb_channelizer_ccf(lanes, taps, 1.0),
                blocks.stream_to_streams(x.itemsize, lanes),
            )
            graph.connect(source, feed)
        else:
            block = (
                filter.fir_filter_fff(8, taps)
                if kind == "decimator"
                else filter.rational_resampler_fff(160, 147, taps)
            )
            feed = source
        sinks = [
            blocks.null_sink(x.itemsize) if number else getattr(blocks, f"vector_sink_{suffix}")()
            for _ in range(lanes)
        ]
        for lane, sink in enumerate(sinks):
            graph.connect((feed, lane), (block, lane))
            graph.connect((block, lane), sink)
        graph.run()
        if not number:
            np.save(folder / "y.npy", np.array([sink.data()[:2000] for sink in sinks], x.dtype).T.squeeze())
        print(block.pc_work_time_total() / gr.high_res_timer_tps(), flush=True)
        graph.disconnect_all()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
