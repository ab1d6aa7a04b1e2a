"""Bayesian and Markov networks, in the file formats of the field's tools."""
