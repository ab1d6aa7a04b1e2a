"""`Log`: a table of logarithms."""

from __future__ import annotations

from typing import Any

from perplc_runtime.support.errors import DataError


class Log:
    """In place of a table, a column of tables or the matrix of `Scores`: the natural logarithms of its weights.

    They may be of any size. `-inf` is weight 0, as is anything below -1e12. A gradient is by the logarithms.
    """

    __slots__ = ("table",)

    def __init__(self, table: Any) -> None:
        if isinstance(table, Log):
            raise DataError("this table is a `Log` already")
        self.table = table

    def __repr__(self) -> str:
        shape = getattr(self.table, "shape", None)
        return f"<Log{'' if shape is None else f' of shape {tuple(shape)}'}>"


def unwrapped(table: Any) -> tuple[Any, bool]:
    """The table without any `Log` around it, and whether there was one."""
    return (table.table, True) if isinstance(table, Log) else (table, False)
