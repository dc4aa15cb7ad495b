"""L-BFGS on a stack of independent problems that have the same rows.

A problem is one output, or all the classes of a softmax. Tensors have one row a problem, unless
they are said to have one an output.
"""
