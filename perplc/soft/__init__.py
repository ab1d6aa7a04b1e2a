"""Soft inputs: run a program on `Scores` by making the scores one more parameter of a rewritten grammar."""
