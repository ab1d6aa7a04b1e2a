"""The name that pickled `Scores` of format 1 refer to."""

from perplc.engine.scores import Scores

__all__ = ["Scores"]
