"""Weights as a mantissa and a power of two: one at a time, and in tables."""
