"""Run a plan in rationals. `rationals` has the arithmetic, `linear` solves recursions, and `results` reads the answer.

Static evaluation and the NumPy executor do the rest unchanged, since they take their arithmetic as an argument.
"""
