"""Derivations in the user's terms: calls of the source program's globals, however lowering moved their code."""
