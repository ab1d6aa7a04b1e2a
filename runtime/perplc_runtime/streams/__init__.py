"""A weighted Earley parser that also gives prefix weights, for any context-free grammar (see `records`).

Its routines are written once, in the subset of Python that `perplc.codegen.streams` compiles. They also run as they
are, on lists, with the functions in `primitives`.
"""
