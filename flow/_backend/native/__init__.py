"""The native back end: everything that knows LLVM, numba's internals or the CPU.

`kernels` is the table from operation to code, and `costs` answers the optimizer's questions.
Each folder imports only from those above it in this list:

- `emit`: the tools for writing a kernel with explicit vectors, and the calling convention.
- `runtime`: compiling, the disk cache, the step loop, and users' functions.
- `math`: memoryless operations and the elementary functions.
- `linear`: filters, matrices, oscillators and interpolation.
- `fft`: transforms.
- `convolution`: long filters, by FFT.
- `loop`: feedback.
"""
