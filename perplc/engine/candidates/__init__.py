"""List a result of recursive type by searching for the values that it can take, and then weighing those.

The search runs the program without weights, on a call's own inputs and tables. It may offer too many values, which get
weight 0. It serves in two cases:

- The result is built with an accumulator, so its plan takes the candidates as one more input (see `lower.listing`).
- The plan would list the result from a table of every folded value and what it unfolds to, and for this call that table
  is huge: it has an axis for each local that a construction captures. Then each candidate is weighed by itself.
"""
