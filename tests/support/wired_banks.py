"""Round trips wired by hand, each in one flat graph, in the forms that textbooks draw."""

import numpy as np

import blocks as b
from flow import Graph
from flow._check import checked
from flow.rewrite._diagram import to_diagram

H_53 = [np.array([-1, 2, 6, 2, -1]) / 8, np.array([1, -2, 1]) / 2]
F_53 = [np.array([1, 2, 1]) / 2, np.array([1, 2, -6, 2, 1]) / 8]
STEPS_53 = [-0.5, 0.25]
STEPS_97 = [-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971]
SCALE_97 = 1.230174104914001
"""The 9/7's coefficients are those of JPEG 2000."""


def wired(wiring):
    graph = Graph("wired")
    graph.output("y", wiring(graph.input("x")))
    return graph


def direct(h=H_53, f=F_53, factors=(2, 2)):
    def branch(x, k):
        band = (x >> b.FIR(h[k]) >> b.Decimator(factors[k])).named(f"v{k}")
        return band >> b.Interpolator(factors[k]) >> b.FIR(f[k])

    return wired(lambda x: sum(branch(x, k) for k in range(len(h))))


def lifted(steps=STEPS_53, scale=None, rounding=lambda x: x, undone_by=None):
    """Symmetric steps, which lift the odd line and the even line in turn."""

    def wiring(x):
        lines = [x >> b.Decimator(2), x >> b.Delay(1) >> b.Decimator(2)]
        for k, step in enumerate(steps):
            own = lines[1 - k % 2] >> b.Delay(1) if k else lines[1]
            lines[1 - k % 2] = own + rounding(lines[k % 2] >> b.FIR([step, step]))
        if scale:
            lines = [lines[0] / scale * scale, lines[1] * scale / scale]
        for k, step in reversed(list(enumerate(undone_by or steps))):
            lines[1 - k % 2] = lines[1 - k % 2] - rounding(lines[k % 2] >> b.FIR([step, step]))
            lines[k % 2] = lines[k % 2] >> b.Delay(1) if k else lines[0]
        return (lines[0] >> b.Interpolator(2) >> b.Delay(1)) + (lines[1] >> b.Interpolator(2))

    return wired(wiring)


def flattened(graph):
    """The same blocks with no nested graph and no named wire, so that only the wiring shows the halves."""
    net = checked(graph._diagram)
    net.labels = {}
    return Graph._from(to_diagram(net, list(graph._diagram.inputs.values())))
