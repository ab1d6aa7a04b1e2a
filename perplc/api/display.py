"""How a notebook shows a kernel, and the text of `explain`."""

from __future__ import annotations

from typing import Any

from perplc.engine.model import Model
from perplc_ir.domains import show_domain
from perplc_runtime.support import markup

MOST_ROWS = 40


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


def model_html(model: Model) -> str:
    interface, sizes, bound = model.interface, model.resolved.types.sizes, model.resolved.bindings.tables
    rows = [
        ("input", each.name, show_domain(each.type), "bound" * (each.name not in model.inputs))
        for each in interface.inputs
        if each.is_given
    ]
    for name in interface.open_types:
        rows.append(("open type", name, "", f"{sizes[name]:,} values" if name in sizes else "not given"))
    for each in interface.parameters:
        signature = " -> ".join(map(show_domain, each.domains))
        rows.append(("parameter", each.name, signature, "bound" if each.name in bound else "not given"))
    caption = f"{model.program.origin.main}, with a result of type {show_domain(interface.result_type)}"
    return markup.table(("extern", "name", "type", ""), rows[:MOST_ROWS], caption, len(rows) - MOST_ROWS)
