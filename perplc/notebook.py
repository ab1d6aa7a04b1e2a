"""The `%%perpl` cell magic, and the rich displays of the compiler's own objects. `%load_ext perplc` adds the magic."""

from __future__ import annotations

import base64
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from perplc.kernel import Kernel
from perplc.loading import compile
from perplc_ir.domains import show_domain
from perplc_runtime import markup
from perplc_runtime.errors import PerplError
from perplc_runtime.names import quote

if TYPE_CHECKING:
    from perplc.derivations.calls import Call

MOST_ROWS = 40
MOST_CALLS_DRAWN = 300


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
    return kernel if kernel.inputs or kernel.resolved.missing else kernel()


class Report(str):
    """Text in sections, which a notebook shows as a table: a title on the margin, then indented lines."""

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.rstrip("\n"))

    def _repr_html_(self) -> str:
        rows: list[list[str]] = []
        for line in self.splitlines():
            title, colon, rest = line.partition(":")
            if colon and not line.startswith(" "):
                rows.append([title, rest.strip()])
            elif rows and not rows[-1][1]:
                rows[-1][1] = line.strip()
            else:
                rows.append(["", line.strip()])
        return markup.table((), rows)


def kernel_html(kernel: Kernel) -> str:
    interface, sizes, bound = kernel.interface, kernel.resolved.types.sizes, kernel.resolved.bindings.tables
    rows = [("input", each.name, show_domain(each.type), "") for each in interface.inputs if each.is_given]
    for name in interface.open_types:
        rows.append(("open type", name, "", f"{sizes[name]:,} values" if name in sizes else "not given"))
    for each in interface.parameters:
        signature = " -> ".join(map(show_domain, each.domains))
        rows.append(("parameter", each.name, signature, "bound" if each.name in bound else "not given"))
    caption = f"{kernel.program.origin.main}, with a result of type {show_domain(interface.result_type)}"
    return markup.table(("extern", "name", "type", ""), rows[:MOST_ROWS], caption, len(rows) - MOST_ROWS)


def derivation_html(calls: Sequence[Call], log_weight: float) -> str:
    """A drawing if the tree is small and Graphviz is there, and otherwise the start of its text."""
    from perplc.derivations.calls import indented, walk
    from perplc.draw.tree import draw_calls

    heading = markup.preformatted(f"log weight {log_weight:.12g}")
    if calls and next(itertools.islice(walk(calls), MOST_CALLS_DRAWN, None), None) is None:
        try:
            image = base64.b64encode(draw_calls(calls).render("svg")).decode()
            return f'{heading}<img alt="the tree of calls" src="data:image/svg+xml;base64,{image}">'
        except PerplError:
            pass
    lines = indented(calls).split("\n")
    more = [f"and {len(lines) - MOST_CALLS_DRAWN:,} more calls"] * (len(lines) > MOST_CALLS_DRAWN)
    return heading + markup.preformatted("\n".join(lines[:MOST_CALLS_DRAWN] + more))
