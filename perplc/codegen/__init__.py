"""Plan -> loop IR -> numba source -> object code.

Generated code has only a plan's position loops (`nests`). It lists products for a library (`library`, `microkernels`)
that is the same for every program, and that takes its sizes and strides from what bind works out.
"""
