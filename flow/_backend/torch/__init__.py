"""The PyTorch back end: a graph as a module of plain tensor operations.

`coefficients` lowers the graph, with the weights of trainable blocks traced. `maps` and `loops` rewrite that
net, `kernels` has the one table from operation to step, and `program` runs the steps for `module`.

Every wire is a real tensor of shape (batch, samples, elements), in which a complex lane is two elements.
"""
