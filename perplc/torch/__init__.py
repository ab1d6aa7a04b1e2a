"""A model as a differentiable PyTorch function of its tables. Importing this package imports PyTorch.

`arguments` finds the tensors of a call, `problem` and `derivatives` do the work in NumPy arrays, and `functions` joins
that to autograd. All of it runs on the CPU, in double precision with an unbounded exponent.
"""

from __future__ import annotations

import numpy as np

from perplc.support.extras import require
from perplc_runtime.support.errors import PerplError

_torch = require("torch", "torch", "`perplc.torch`")

try:
    _torch.from_numpy(np.empty(0))
except RuntimeError:
    raise PerplError(
        f"PyTorch {_torch.__version__} cannot use NumPy {np.__version__}. Upgrade it with: pip install --upgrade torch"
    ) from None

from perplc.torch.posterior import Posterior, log_weight  # noqa: E402

__all__ = ["Posterior", "log_weight"]
