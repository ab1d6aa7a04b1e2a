"""The names that pickled kernels of format 1 refer to."""

from perplc.api.kernel import Kernel, _unpickle

__all__ = ["Kernel", "_unpickle"]
