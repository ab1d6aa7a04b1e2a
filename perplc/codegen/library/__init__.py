"""The part of every kernel that is the same for all programs: the symbol loops, the exponents and the schedule.

These modules are numba source in the language of `perplc.codegen.dialect`. They are compiled, never run by Python.
"""
