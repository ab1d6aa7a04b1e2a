"""Passes from one FGG to another, which prepare a grammar for a query."""
