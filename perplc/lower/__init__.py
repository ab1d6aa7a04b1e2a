"""From affine core to a factor graph grammar: `linearize`, pick one of the `orders`, `eliminate`, `to_fgg`."""

from perplc.lower.elimination import eliminate
from perplc.lower.linear import linearize
from perplc.lower.listing import compare_with_input
from perplc.lower.order import Order, Step, orders, require_order
from perplc.lower.rereading import rereadable_types
from perplc.lower.translation import to_fgg

__all__ = [
    "Order",
    "Step",
    "compare_with_input",
    "eliminate",
    "linearize",
    "orders",
    "require_order",
    "rereadable_types",
    "to_fgg",
]
