"""The kernel file: a JSON header and some blobs of bytes, sealed. Nothing in it is pickled.

    file = MAGIC, format (4 bytes), header's length (8 bytes), header, blob..., SHA-256 of all that

Integers are little-endian. The header refers to a blob as `[start, length]`, counted from the header's end. The seal
is checked before anything is parsed, so a file that was cut short or altered never has its code loaded.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import field
from typing import Any

import numpy as np

from perplc_ir.nodes import NamedTuple, dataclass
from perplc_runtime.binding.bindings import Bindings
from perplc_runtime.binding.tables import GivenTable, RowBlock, Rows
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.files import unseal
from perplc_runtime.values.flat import flatten, unflatten
from perplc_runtime.weights.arrays import from_floats

MAGIC = b"\x89perplc\n"
FORMAT = 2
"""Format 2 added bound inputs, logarithms, weights beyond the doubles and the ways to read words."""
HEADER_START = len(MAGIC) + 12


class Library(NamedTuple):
    """The object code for one plan and semiring. `version` identifies the code generator and its libraries."""

    plan: str
    semiring: str
    version: str
    target: tuple[str, ...]
    metadata: Mapping[str, Any]
    image: bytes


class Origin(NamedTuple):
    """What the plans were compiled from: source texts by file name, or else an FGG as JSON.

    `notes` is JSON of an importer's own, such as how to show a derivation in the terms of the user's file.
    """

    main: str
    texts: Mapping[str, str]
    fgg: str = ""
    optimize: bool = True
    forced: tuple[tuple[str, str], ...] = ()
    notes: Mapping[str, Any] | None = None


@dataclass(frozen=True, slots=True)
class Contents:
    """`plans` has each plan's JSON by name. `compiler` identifies the compiler that made them."""

    origin: Origin
    compiler: str
    plans: Mapping[str, bytes]
    libraries: tuple[Library, ...] = ()
    warnings: str = ""
    bindings: Bindings = field(default_factory=Bindings)


def pack(contents: Contents) -> bytes:
    """The file without its seal, which `files.seal` or the cache adds."""
    blobs = bytearray()

    def blob(data: bytes) -> list[int]:
        blobs.extend(data)
        return [len(blobs) - len(data), len(data)]

    def array(values: Any) -> dict[str, Any]:
        return {"shape": values.shape, "data": blob(values.astype(values.dtype.newbyteorder("<")).tobytes())}

    def table(given: GivenTable) -> dict[str, Any]:
        if isinstance(given, Rows):
            blocks = [[variant, *map(array, block[: 3 + np.ndim(block[3])])] for variant, block in given.blocks.items()]
            return {"blocks": blocks, "mentions": given.mentions, "file": given.file}
        if given.itemsize == 8:
            return {"dense": array(given)}
        mantissas, exponents = from_floats(given)
        return {"dense": array(mantissas), "exponents": array(np.broadcast_to(exponents, given.shape))}

    def part(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        dtype = "f8" if value.dtype.kind == "f" else "i8"
        return array(value.astype(dtype)) | {"type": dtype}

    header = {
        "origin": contents.origin._asdict(),
        "compiler": contents.compiler,
        "plans": {name: blob(plan) for name, plan in contents.plans.items()},
        "libraries": [library._asdict() | {"image": blob(library.image)} for library in contents.libraries],
        "warnings": contents.warnings,
        "tables": {name: table(given) for name, given in contents.bindings.tables.items()},
        "open_types": contents.bindings.open_types,
        "inferred": contents.bindings.inferred,
        "logs": sorted(contents.bindings.logs),
        "inputs": {name: [*map(part, flatten(value))] for name, value in contents.bindings.inputs.items()},
        "unknown": contents.bindings.unknown,
        "ambiguous": contents.bindings.ambiguous,
    }
    text = json.dumps(header, separators=(",", ":"), default=dict).encode()
    return b"".join([MAGIC, FORMAT.to_bytes(4, "little"), len(text).to_bytes(8, "little"), text, blobs])


def read(sealed: bytes, name: str) -> Contents:
    content = unseal(sealed)
    if content is None:
        raise DataError(f"{name} is a damaged kernel file: it has been cut short or altered. Build it again")
    return unpack(content, name)


def unpack(content: bytes, name: str) -> Contents:
    version = int.from_bytes(content[len(MAGIC) : len(MAGIC) + 4], "little")
    if version > FORMAT:
        raise DataError(
            f"{name} is a kernel file of format {version}, but this perplc reads formats up to {FORMAT}. "
            "Upgrade perplc, or build the kernel again"
        )
    end = HEADER_START + int.from_bytes(content[HEADER_START - 8 : HEADER_START], "little")
    try:
        return _contents(json.loads(content[HEADER_START:end]), memoryview(content)[end:])
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError) as error:
        raise DataError(f"{name} is not a valid kernel file ({error}). Build it again") from None


def _contents(header: dict[str, Any], blobs: memoryview) -> Contents:
    def blob(place: list[int]) -> bytes:
        start, length = place
        return bytes(blobs[start : start + length])

    def array(stored: dict[str, Any], dtype: str) -> Any:
        return np.frombuffer(blob(stored["data"]), "<" + dtype).astype(dtype, copy=False).reshape(stored["shape"])

    def table(stored: dict[str, Any]) -> GivenTable:
        if "exponents" in stored:
            return _long_doubles(array(stored["dense"], "f8"), array(stored["exponents"], "i8"))
        if "dense" in stored:
            return array(stored["dense"], "f8")  # type: ignore[no-any-return]
        dtypes = "i8", "i8", "f8", "i8"
        blocks = {variant: RowBlock(*map(array, parts, dtypes)) for variant, *parts in stored["blocks"]}
        return Rows(blocks, {name: tuple(names) for name, names in stored["mentions"].items()}, _text(stored["file"]))

    def part(stored: Any) -> Any:
        return array(stored, {"f8": "f8", "i8": "i8"}[stored["type"]]) if isinstance(stored, dict) else stored

    def open_types(stored: dict[str, Any]) -> dict[str, Any]:
        return {name: given if type(given) is int else tuple(map(_text, given)) for name, given in stored.items()}

    origin = Origin(**header["origin"])
    return Contents(
        Origin(
            _text(origin.main),
            {name: _text(text) for name, text in origin.texts.items()},
            _text(origin.fgg),
            bool(origin.optimize),
            tuple((_text(name), {"D": "D", "R": "R"}[way]) for name, way in origin.forced),
            origin.notes and dict(origin.notes),
        ),
        _text(header["compiler"]),
        {name: blob(place) for name, place in header["plans"].items()},
        tuple(
            Library(**stored | {"target": tuple(map(_text, stored["target"])), "image": blob(stored["image"])})
            for stored in header["libraries"]
        ),
        _text(header["warnings"]),
        Bindings(
            {name: table(stored) for name, stored in header["tables"].items()},
            open_types(header["open_types"]),
            open_types(header["inferred"]),
            frozenset(map(_text, header.get("logs", ()))),
            {name: unflatten([*map(part, parts)]) for name, parts in header.get("inputs", {}).items()},
            None if header.get("unknown") is None else _text(header["unknown"]),
            {code: tuple(map(_text, names)) for code, names in header.get("ambiguous", {}).items()},
        ),
    )


def _long_doubles(mantissas: Any, exponents: Any) -> GivenTable:
    form = np.finfo(np.longdouble)
    if exponents.min(initial=0) < form.minexp - form.nmant or exponents.max(initial=0) > form.maxexp:
        raise ValueError("a table has weights beyond this machine's long doubles")
    return np.asarray(np.ldexp(mantissas.astype(np.longdouble), exponents.astype(np.int32)))


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"expected a string, found {type(value).__name__}")
    return value
