"""Source text to syntax tree: tokens, then layout, then the LALR grammar, then imports."""

from perplc.syntax.imports import parse

__all__ = ["parse"]
