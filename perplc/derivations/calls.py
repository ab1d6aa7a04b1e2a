"""`walk`, and the names that pickled calls of format 1 refer to."""

from perplc.queries.calls.call import Call, _from_preorder, bracketed, indented, walk

__all__ = ["Call", "_from_preorder", "bracketed", "indented", "walk"]
