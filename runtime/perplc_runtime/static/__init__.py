"""Evaluate the tensors of a plan that depend on no input: at compile time the constant ones, and at bind the rest."""

from perplc_runtime.static.evaluator import Evaluation, Evaluator, evaluate
from perplc_runtime.static.groups import evaluate_group, evaluate_in, shape_of, source_table

__all__ = [
    "Evaluation",
    "Evaluator",
    "evaluate",
    "evaluate_group",
    "evaluate_in",
    "shape_of",
    "source_table",
]
