"""The program that checks exported code against the stream, wherever it is built.

`stimuli` plans some trials of seeded noise, which the program generates again for itself. `checks` sums up
what the stream makes of them, with tolerances that it measures on the graphs of `nudged`. `program` is the C.
"""

from flow._backend.c.self_test.checks import Compile
from flow._backend.c.self_test.program import self_test

__all__ = ["Compile", "self_test"]
