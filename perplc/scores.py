"""The name that pickled `Scores` of format 1 refer to."""

from perplc_runtime.values.scores import Scores

__all__ = ["Scores"]
