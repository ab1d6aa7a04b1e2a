"""A picture that can be saved in several formats, and shows itself in a notebook."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass

from perplc_runtime.support.errors import DataError
from perplc_runtime.support.files import write_atomically
from perplc_runtime.support.text import FilePath

FORMATS = ("svg", "png", "pdf", "dot")


@dataclass(frozen=True, slots=True)
class Picture:
    """`render` takes one of `FORMATS` and gives the file's bytes."""

    render: Callable[[str], bytes]

    def save(self, path: FilePath) -> None:
        """Write it in the format that the suffix names."""
        write_atomically(path, self.render(format_of(path)))

    def _repr_svg_(self) -> str:
        return self.render("svg").decode()


def format_of(path: FilePath) -> str:
    suffix = os.path.splitext(path)[1][1:].lower().replace("gv", "dot")
    if suffix not in FORMATS:
        raise DataError(f"cannot tell the format of {os.fspath(path)}: end its name with .{', .'.join(FORMATS)}")
    return suffix
