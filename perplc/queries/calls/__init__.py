"""The calls of the source program's globals: those that a derivation makes, and probes that count them in expectation.

Both are read as columns of integers with an entry for each call. `Call` objects are made from the columns, on request.
"""
