"""The `%%perpl` cell magic, which `%load_ext perplc` adds."""

from __future__ import annotations

from typing import Any

from perplc.api.kernel import model_of
from perplc.api.loading import compile
from perplc_runtime.support.errors import PerplError
from perplc_runtime.values.names import quote


class CellError(PerplError):
    """Stops a run of cells as any error does, but shows only its message."""

    def _render_traceback_(self) -> list[str]:
        return str(self).split("\n")


def load_ipython_extension(shell: Any) -> None:
    def perpl(line: str, cell: str) -> Any:
        """Compile the cell as a PERPL program. `%%perpl NAME` also keeps the kernel in the variable NAME.

        A program with no externs is run, and its result shown. Any other shows what it still needs.
        """
        try:
            return _run_cell(line.strip(), cell, shell.user_ns)
        except PerplError as error:
            raise CellError(str(error)) from None

    shell.register_magic_function(perpl, "cell", "perpl")


def _run_cell(name: str, cell: str, variables: dict[str, Any]) -> Any:
    if name and not name.isidentifier():
        raise PerplError(f"%%perpl takes the name of a variable to keep the kernel in, not {quote(name)}")
    # The magic has the cell's first line.
    kernel = compile("\n" + cell, "auto", file="<cell>")
    if name:
        variables[name] = kernel
    return kernel if kernel.inputs or model_of(kernel).resolved.missing else kernel()
