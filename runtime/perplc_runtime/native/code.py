"""Object code as plain data, and loading it through llvmlite's ORC linker. numba is never imported."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
from collections.abc import Iterator, Mapping
from typing import Any

from perplc_ir.nodes import NamedTuple, dataclass
from perplc_runtime.native import records
from perplc_runtime.support.errors import DataError, NativeUnavailable
from perplc_runtime.support.files import sha256

REVISION = 1
"""Raise this when the meaning of a record's field changes but the layout does not."""

FROM_PYTHON = (
    "PyEval_SaveThread",
    "PyEval_RestoreThread",
    "PyErr_CheckSignals",
    "PyList_GetItem",
    "PyLong_AsLongLongAndOverflow",
)


def check_platform() -> None:
    if os.name != "posix" or ctypes.sizeof(ctypes.c_void_p) != 8:
        raise NativeUnavailable("it needs a 64-bit system with POSIX threads")


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def lanes(self) -> int:
        """How many doubles fit a vector register."""
        return 8 if self.has("avx512f") else 4 if self.has("avx") else 2

    @property
    def registers(self) -> int:
        return 16 if self.triple.startswith("x86") and not self.has("avx512f") else 32


@dataclass(frozen=True, slots=True)
class NativeCode:
    """`image` is some object files, end to end. `metadata` is JSON: their sizes and symbols, and what each is for."""

    image: bytes
    target: Target
    metadata: Mapping[str, Any]

    def is_current(self) -> bool:
        """Whether this runtime lays out its records as the code expects."""
        return bool(self.metadata.get("layout") == layout_version())


@functools.cache
def layout_version() -> str:
    fields = [(kind.__name__, list(kind.__annotations__.items())) for kind in records.RECORDS]
    constants = [(name, value) for name, value in vars(records).items() if name.isupper() and isinstance(value, int)]
    return sha256(repr((REVISION, fields, constants)).encode()).hex()[:16]


def checked_mode() -> bool:
    return os.environ.get("PERPLC_CHECKED", "") not in ("", "0")


@contextlib.contextmanager
def _llvm(purpose: str) -> Iterator[Any]:
    """llvmlite's binding, which can fail to import, lack a function, or be refused executable memory."""
    version = ""
    try:
        import llvmlite

        version = f" {llvmlite.__version__}"
        import llvmlite.binding

        yield llvmlite.binding
    except (ImportError, OSError, RuntimeError, AttributeError, TypeError) as error:
        raise NativeUnavailable(f"llvmlite{version} cannot {purpose} ({error})") from error


@functools.cache
def initialize_llvm() -> None:
    with _llvm("start") as llvm:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()


@functools.cache
def host_target() -> Target:
    with _llvm("start") as llvm:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every system; the CPU's name then implies them
            features = ""
        return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def load(code: NativeCode) -> dict[str, int]:
    """The address of each symbol. Code stays loaded, once, for the life of the process."""
    check_platform()
    host = host_target()
    wanted = {feature for feature in code.target.features.split(",") if feature.startswith("+")}
    if code.target.triple != host.triple or not wanted <= set(host.features.split(",")):
        raise DataError(f"this kernel was built for another CPU ({code.target.cpu}); build it again")
    if not code.is_current():
        raise DataError("this kernel was built by another version of perplc; build it again")
    addresses: dict[str, int] = {}
    start = 0
    for size, symbols in code.metadata["objects"]:
        addresses |= load_object(code.image[start : start + size], symbols)
        start += size
    return addresses


_loaded: dict[bytes, tuple[dict[str, int], Any]] = {}
"""Each image's addresses, and its tracker: llvmlite unloads the code when that is collected."""


def load_object(image: bytes, symbols: list[str]) -> dict[str, int]:
    """This takes no lock, which a fork could hold against a thread that it waits for. Of racing loads, one is kept."""
    if image not in _loaded:
        with _llvm("load object code") as llvm:
            llvm.check_jit_execution()
            builder = llvm.JITLibraryBuilder().add_object_img(image).add_current_process()
            for name in (name for name in FROM_PYTHON if name.encode() in image):
                builder.import_symbol(name, ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value)
            for name in symbols:
                builder.export_symbol(name)
            library = builder.link(_linker(llvm), f"perplc{os.urandom(8).hex()}")
        _loaded.setdefault(image, ({name: library[name] for name in symbols}, library))
    return _loaded[image][0]


_linkers: list[Any] = []
"""A tracker does not keep its linker alive, so none is ever dropped."""


def _linker(llvm: Any) -> Any:
    if not _linkers:
        initialize_llvm()
        # The default linker maps each section by itself, and crashes if an object's are more than 2 GB apart.
        _linkers.append(llvm.create_lljit_compiler(use_jit_link=True, suppress_errors=True))
    return _linkers[0]
