"""Tools for writing kernels as LLVM IR with explicit vectors, and the convention for calling them."""
