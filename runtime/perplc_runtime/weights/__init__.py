"""Weights as a mantissa and a power of two, so that none overflows or underflows.

`exponents` has the limits that every executor keeps. `scalar` is the arithmetic on one number and `arrays` on many.
`wide` and `table` are the two types that the rest of the project passes around: one weight, and a tensor of them.
"""
