"""What a JAX function computes, as a graph that can be compared, run in NumPy, or compiled in part.

Tracing a function takes milliseconds and compiling it takes seconds. So rarejax traces first, and
decides from the graph whether, and how much of it, to compile.
"""
