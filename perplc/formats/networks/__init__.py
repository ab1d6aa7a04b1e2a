"""Bayesian and Markov networks: BIF and UAI files."""
