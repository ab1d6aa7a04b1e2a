"""Kernel files and the cache, under faults."""

import dataclasses
import errno
import os
import sys

import pytest

import perplc
from api_programs import BAG, CFG, COIN, RULES, command, python, write
from perplc.api.kernel import model_of
from perplc.codegen.build import compile_plan
from perplc.engine import program
from perplc_ir import plan_json
from perplc_runtime import kernel_file
from perplc_runtime.native import Target, host_target
from perplc_runtime.support import cache
from perplc_runtime.support.files import seal

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions and signals")


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PERPLC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(scope="module")
def built():
    return model_of(perplc.compile(BAG).bind(emit={"a": 0.5, "b": 0.25})).packed()


def rewritten(path, packed, change):
    contents = kernel_file.unpack(packed, "")
    return write(path, seal(kernel_file.pack(dataclasses.replace(contents, **change(contents)))))


def forbid(monkeypatch, target):
    monkeypatch.setattr(target, lambda *arguments, **options: pytest.fail(f"{target} was called"))


def test_a_plan_survives_json():
    plan = model_of(perplc.compile(CFG, backend="numpy")).program.compilation.plan
    again = plan_json.loads(plan_json.dumps(plan))
    plan_json.check_types(again)
    assert again == plan


def test_a_kernel_file_needs_no_source_cache_or_compiler(tmp_path, built, own_cache):
    code = "import perplc, sys; print(perplc.load_kernel(sys.argv[1])(w='a b').weight(), *sys.modules)"
    weight, *modules = python(code, write(tmp_path / "k", seal(built))).split()
    assert weight == "0.125"
    assert not {"numba", "lark", "perplc.pipeline", "perplc.codegen.build"} & set(modules)


def test_warm_source_needs_no_compiler(tmp_path):
    source = write(tmp_path / "bag.ppl", BAG)
    perplc.load_kernel(source)
    code = "import perplc, sys; print(perplc.load_kernel(sys.argv[1]).bind(emit=[3])(w=[0, 0]).weight(), *sys.modules)"
    weight, *modules = python(code, source).split()
    assert weight == "9.0"
    assert not {"numba", "lark", "perplc.pipeline", "perplc.codegen.build"} & set(modules)


def test_a_program_with_no_sweep_needs_no_llvm(own_cache):
    modules = python("import perplc, sys; perplc.compile(sys.argv[1], 'native')(); print(*sys.modules)", COIN).split()
    assert not {"numba", "llvmlite"} & set(modules)


def test_damage_is_found_before_code_is_loaded(tmp_path, built, monkeypatch):
    forbid(monkeypatch, "perplc_runtime.native.NativeExecutor")
    whole = seal(built)
    for place in (3, 9, 15, 100, len(whole) // 2, len(whole) - 1):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]):
            with pytest.raises(perplc.DataError, match="damaged"):
                perplc.load_kernel(write(tmp_path / "k.kernel", damaged))


def test_a_newer_format_says_so(tmp_path, built):
    newer = built[:8] + (kernel_file.FORMAT + 1).to_bytes(4, "little") + built[12:]
    with pytest.raises(perplc.DataError, match="Upgrade perplc"):
        perplc.load_kernel(write(tmp_path / "k", seal(newer)))


@pytest.mark.parametrize("change", [{"target": ("riscv64-unknown-linux", "other", "")}, {"version": "other"}, {}])
def test_code_for_another_cpu_or_version_or_not_trusted_is_not_loaded(tmp_path, built, change):
    def spoil(contents):
        return {"libraries": tuple(each._replace(image=b"not code", **change) for each in contents.libraries)}

    kernel = perplc.load_kernel(rewritten(tmp_path / "k", built, spoil), plan_only=not change)
    assert kernel(w="a b").weight() == 0.125


@pytest.mark.skipif(not host_target().triple.startswith("x86_64"), reason="needs a second target that LLVM knows")
def test_a_kernel_that_was_built_for_another_cpu_is_built_again(tmp_path, built):
    other = Target(host_target().triple, "x86-64", "+sse2")
    code = compile_plan(model_of(perplc.compile(BAG)).plan, target=other)

    def move(contents):
        return {"libraries": (contents.libraries[0]._replace(target=other, metadata=code.metadata, image=code.image),)}

    kernel = perplc.load_kernel(rewritten(tmp_path / "k", built, move))
    assert kernel(w="a b").weight() == 0.125
    assert [library.target for library in model_of(kernel).program.contents().libraries] == [host_target()]


def test_another_versions_kernel_is_compiled_from_its_source_or_else_run_from_its_plan(tmp_path, built):
    for change in ({"plans": {"weight": b'{"$": "Future"}'}}, {"origin": kernel_file.Origin("a", {"a": "old syntax"})}):
        path = rewritten(tmp_path / "k", built, lambda _, change=change: {"compiler": "other", **change})
        assert perplc.load_kernel(path, "numpy")(w="a b").weight() == 0.125


def test_a_plan_alone_is_checked_before_code_is_made_from_it(tmp_path, built):
    for old, new in [(b'"level"', b'"level + 1"'), (b'"tensor":', b'"tensor":99'), (b'"column":2', b'"column":"2"')]:
        plan = kernel_file.unpack(built, "").plans["weight"].replace(old, new)
        with pytest.raises(perplc.DataError, match="not valid"):
            path = rewritten(tmp_path / "k", built, lambda _, plan=plan: {"plans": {"weight": plan}})
            perplc.load_kernel(path, plan_only=True)


def test_stored_tables_are_checked(tmp_path, built):
    def spoil(contents):
        blocks = contents.bindings.tables["emit"].blocks
        blocks[0] = blocks[0]._replace(coordinates=blocks[0].coordinates + 1)
        return {}

    with pytest.raises(perplc.DataError, match="out of range"):
        perplc.load_kernel(rewritten(tmp_path / "k", built, spoil))


def test_a_kernel_keeps_its_tables_and_its_imported_sources(tmp_path):
    library = write(tmp_path / "lib.ppl", CFG.rsplit("if gen", 1)[0])
    main = write(tmp_path / "main.ppl", 'import "lib.ppl"\ngen start Nil == w\n')
    perplc.load_kernel(main, "numpy").bind(rule=RULES, start="S").save(tmp_path / "k")
    library.unlink()
    kernel = perplc.load_kernel(tmp_path / "k", "numpy")
    assert kernel(w="a").weight(True) == pytest.approx(0.6)
    assert model_of(kernel).program.compilation.plan == model_of(kernel).plan


def test_the_cache_key_covers_imports_options_and_the_compiler(tmp_path, own_cache, monkeypatch):
    main = write(tmp_path / "main.ppl", 'import "lib.ppl"\nx\n')
    for weight in (2, 3):
        write(tmp_path / "lib.ppl", f"define x = factor {weight} in ();\n")
        assert perplc.load_kernel(main)().weight() == weight
    started, start = [], program.start_compilation
    monkeypatch.setattr(program, "start_compilation", lambda *a, **k: started.append(a) or start(*a, **k))
    perplc.load_kernel(main)
    assert not started
    perplc.load_kernel(main, optimize=False)
    monkeypatch.setattr(program, "compiler_version", lambda: "edited")
    perplc.load_kernel(main)
    assert len(started) == 2


def test_a_damaged_entry_is_made_again(own_cache):
    perplc.compile(COIN)
    (entry,) = own_cache.glob("*.program")
    entry.write_bytes(entry.read_bytes()[:-40])
    assert perplc.compile(COIN)().weight() == 0.75
    assert cache.get(entry.name)


def test_the_version_of_code_follows_its_text_and_is_hashed_once(own_cache, tmp_path, monkeypatch):
    def version():
        return cache.code_version.__wrapped__(str(folder))

    (folder := tmp_path / "code").mkdir()
    source = write(folder / "a.py", "x = 1")
    monkeypatch.setattr(cache, "SETTLED_NANOSECONDS", 10**12)
    first, status = version(), source.stat()
    assert not cache.entries(), "a file that has just changed could change again, and keep its times"
    monkeypatch.setattr(cache, "SETTLED_NANOSECONDS", 0)
    assert version() == first
    with monkeypatch.context() as patch:
        forbid(patch, "perplc_runtime.support.cache._hash_of_files")
        assert version() == first
    while source.stat().st_ctime_ns == status.st_ctime_ns:
        os.utime(write(source, "x = 2"), ns=(status.st_atime_ns, status.st_mtime_ns))
    assert version() != first
    write(source, "x  = 1")
    second = version()
    write(source, "x = 1")
    assert version() == first != second
    listed = folder.stat().st_ctime_ns
    while folder.stat().st_ctime_ns == listed:
        (folder / "b.py").unlink(missing_ok=True)
        write(folder / "b.py", "y = 1")
    assert version() != first
    (folder / "b.py").unlink()
    assert version() == first


def test_the_cache_is_private(own_cache):
    name = cache.key("test", "a")
    path = cache.put(name, b"code")
    assert (own_cache.stat().st_mode & 0o777, os.stat(path).st_mode & 0o777) == (0o700, 0o600)
    os.chmod(path, 0o666)
    assert cache.get(name) is None
    cache.put(name, b"code")
    assert cache.get(name) == b"code"


def test_the_cache_is_bounded_and_touches_only_its_own_files(own_cache, monkeypatch):
    monkeypatch.setenv("PERPLC_LIMIT_CACHE_SIZE", "3500")
    names = [cache.key("test", str(number)) for number in range(4)]
    for age, name in enumerate(names[:3]):
        os.utime(cache.put(name, bytes(1000)), (age, age))
    notes = write(own_cache / "notes.txt", bytes(9000))
    cache.get(names[0])
    cache.put(names[3], bytes(1000))
    assert [cache.has(name) for name in names] == [True, False, True, True]
    assert command("cache", "clear").status == 0
    assert list(own_cache.iterdir()) == [notes]


def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path, monkeypatch):
    monkeypatch.setenv("PERPLC_CACHE", str(write(tmp_path / "file", "") / "cache"))
    source = write(tmp_path / "coin.ppl", COIN)
    assert command("run", source, "--json").totals == [0.75]
    assert command("build", source, "-o", tmp_path / "k").status == 0
    done = command("build", source)
    assert (done.status, done.out) == (1, "") and "cannot write to the cache" in done.err


def test_a_failed_build_leaves_the_old_kernel(tmp_path, own_cache, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    output = write(tmp_path / "k", "old")
    assert command("build", write(tmp_path / "p.ppl", "oops"), "-o", output).status == 1
    monkeypatch.setattr(os, "fsync", full)
    done = command("build", write(tmp_path / "p.ppl", COIN), "-o", output)
    assert done.status == 1 and "No space left" in done.err
    assert output.read_text() == "old"
    assert {path.name for path in tmp_path.rglob("*")} == {"k", "p.ppl", "cache"}
