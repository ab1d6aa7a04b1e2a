"""Find derivations by walking down a plan's equations, guided by the weights that one run leaves behind.

An *entry* is a tensor with a value for each axis. An *instance* of an entry is one of its terms with a value for each
variable, and its *share* is its weight over the entry's. In the max semiring some instance has share 1, and taking one
everywhere gives a best derivation. In the sum semiring the shares add up to 1, and drawing by them gives a sample.

A derivation is kept as a *trace*: a row for each instance, in preorder, with the term's number and then its `notes`.
"""
