"""Compile the parser that runs streams."""
