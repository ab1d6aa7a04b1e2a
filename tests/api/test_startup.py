"""What a new process may do on the way to a warm kernel's first answer. `bench` times it."""

import hashlib
import json

import pytest

import perplc
from api_programs import BAG, CFG, RULES, python, write
from perplc_runtime.support.files import WORTH_OPENSSL

FIRST_ANSWER = """
import collections, dataclasses, json, sys, typing
import numpy, llvmlite.binding
before, slow = set(sys.modules), []
from perplc_runtime.support import cache
cache.SETTLED_NANOSECONDS = 0

def watch(frame, event, argument):
    if event == "call" and frame.f_code in watched and frame.f_locals.get("init", True):
        slow.append(f"{frame.f_code.co_name}: {frame.f_locals.get('typename') or frame.f_locals.get('cls')}")

watched = {collections.namedtuple.__code__, dataclasses._process_class.__code__, cache._hash_of_files.__code__}
sys.setprofile(watch)
import perplc
kernel = perplc.load_kernel(sys.argv[1]).bind(**eval(sys.argv[2]))
weight = kernel(w="a a").weight()
sys.setprofile(None)
print(json.dumps([weight, [name for name in slow if "DecimalTuple" not in name], sorted(set(sys.modules) - before)]))
"""
STANDARD = {"decimal", "encodings", "fractions", "gc", "numpy", "resource", "unicodedata"}
"""The modules that may be loaded beyond ours and those that the program above imports."""


@pytest.mark.parametrize(
    ("source", "tables", "weight", "most", "is_saved"),
    [
        (BAG, {"emit": {"a": 0.5}}, 0.25, 110, False),
        (CFG, {"rule": RULES, "start": {"S": 1}}, 0.036, 118, True),
    ],
    ids=["source", "kernel file"],
)
def test_a_first_answer_loads_little(tmp_path, source, tables, weight, most, is_saved):
    path = write(tmp_path / "p.ppl", source)
    kernel = perplc.load_kernel(path)
    if is_saved:
        kernel.save(path := tmp_path / "p.kernel")
    python(FIRST_ANSWER, path, tables)
    found, slow, modules = json.loads(python(FIRST_ANSWER, path, tables))
    assert found == pytest.approx(weight)
    assert slow == [], "take `NamedTuple` and `dataclass` from `perplc_ir.nodes`"
    ours = [name for name in modules if name.startswith("perplc")]
    assert len(ours) <= most, "import on first use what a weight does not need"
    assert {name.split(".")[0] for name in modules if not name.startswith(("perplc", "_"))} <= STANDARD


def test_both_ways_to_hash_agree():
    code = "import sys; from perplc_runtime.support.files import sha256\n"
    code += "for size in sys.argv[1:]: print(sha256(bytes(int(size))).hex(), 'hashlib' in sys.modules)"
    small, large = (hashlib.sha256(bytes(size)).hexdigest() for size in (100, WORTH_OPENSSL))
    assert python(code, 100, WORTH_OPENSSL).split() == [small, "False", large, "True"]
