"""Building a native kernel while the system gets in the way: rival processes, a kill, and full or read-only disks."""

import errno
import os
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import perplc
from api_programs import BAG, write
from perplc_runtime.support import cache
from perplc_runtime.support.files import write_atomically

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and mounts")

PERPLC = [sys.executable, "-m", "perplc"]
RUN = ["--param", "emit=[3]", "--input", "w=0 0", "--json"]


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """A new cache with only the native code that programs share, which is slow to make; and `bag.ppl`."""
    perplc.compile(BAG)
    (own := tmp_path / "cache").mkdir(mode=0o700)
    for entry in cache.entries():
        if entry.path.endswith((".library", ".nests")):
            shutil.copy(entry.path, own)
    monkeypatch.setenv("PERPLC_CACHE", str(own))
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "bag.ppl", BAG)
    return own


def weight_of(path):
    return perplc.load_kernel(path).bind(emit=[3])(w=[0, 0]).weight()


def on_a_small_disk(options, script):
    """Run a script in a mount namespace of its own, where the folder `disk` is a file system with these options."""
    os.mkdir("disk")
    unshare = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mount = f"mount -t tmpfs -o {options} none disk"
    if not shutil.which("unshare") or subprocess.run([*unshare, mount], capture_output=True).returncode:
        pytest.skip("this user may not mount a file system")
    return subprocess.run([*unshare, f"{mount}; {script}", *PERPLC], capture_output=True, text=True, timeout=300)


def test_eight_builds_at_once_agree(compiled):
    for entry in compiled.glob("*.nests"):
        entry.unlink()
    builds = [subprocess.Popen([*PERPLC, "build", "bag.ppl", *["-o", "k"] * (n % 2)], stdout=-1) for n in range(8)]
    paths = [build.communicate(timeout=600)[0].decode().strip() for build in builds]
    assert [build.returncode for build in builds] == [0] * 8
    assert {weight_of(path) for path in {"k", *paths[::2]}} == {9}
    assert all(cache.get(entry.name) is not None for entry in compiled.iterdir())
    assert sorted(os.listdir()) == ["bag.ppl", "cache", "k"]


@pytest.mark.parametrize("target", ["the cache", "the output"])
def test_a_kill_halfway_through_a_write_leaves_nothing_of_it(compiled, target):
    write(Path("k"), "old")
    if target == "the output":
        perplc.load_kernel("bag.ppl")
    code = (
        "import perplc, resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_DFL);"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000));"
        "perplc.load_kernel('bag.ppl').save('k')"
    )
    assert subprocess.run([sys.executable, "-B", "-c", code], timeout=300).returncode == -signal.SIGXFSZ
    assert Path("k").read_text() == "old"
    assert all(cache.get(entry.name) is not None for entry in cache_entries(compiled))
    if has_unnamed_files():
        assert sorted(os.listdir()) == ["bag.ppl", "cache", "k"]
        assert len(cache.entries()) == len(os.listdir(compiled))
    assert weight_of("bag.ppl") == 9


def cache_entries(folder):
    return [entry for entry in folder.iterdir() if not entry.name.startswith(".")]


def has_unnamed_files():
    try:
        os.close(os.open(".", os.O_TMPFILE | os.O_RDWR))
    except OSError:
        return False
    return True


def test_a_full_disk_is_explained_and_keeps_the_old_kernel(compiled):
    script = 'echo old > disk/k; "$0" "$@" build bag.ppl -o disk/k; echo $? $(ls -A disk) $(cat disk/k)'
    done = on_a_small_disk("size=16k", script)
    assert done.stdout.split() == ["1", "k", "old"]
    assert "cannot write disk/k: No space left on device" in done.stderr


@pytest.mark.parametrize(
    "spoil", ["cat /dev/zero > disk/filler", "mount -o remount,ro disk"], ids=["full", "read-only"]
)
def test_a_cache_that_is_full_or_read_only_costs_only_time(compiled, spoil):
    size = sum(entry.size + 8192 for entry in cache.entries())
    run = f'PERPLC_CACHE=disk "$0" "$@" run bag.ppl --backend native {" ".join(map(repr, RUN))}'
    done = on_a_small_disk(f"size={size}", f"cp -p cache/* disk; {spoil} 2> /dev/null; {run}")
    assert (done.returncode, done.stderr) == (0, "")
    assert '"weight": 9' in done.stdout


@pytest.mark.parametrize("lacking", ["link", "O_TMPFILE"])
def test_a_file_is_replaced_where_the_system_lacks_unnamed_files(tmp_path, monkeypatch, lacking):
    def refuse(*arguments, **options):
        raise OSError(errno.EPERM, "no links")

    monkeypatch.setattr(os, "link", refuse)
    if lacking == "O_TMPFILE":
        monkeypatch.delattr(os, lacking)
    (path := write(tmp_path / "k", "old")).chmod(0o600)
    write_atomically(path, "new" * 1_000_000)
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new" * 1_000_000, 0o600)
    assert os.listdir(tmp_path) == ["k"]


@pytest.mark.parametrize("mode", [0o664, 0o777, 0o400])
def test_a_replaced_file_keeps_its_mode_whatever_the_umask(tmp_path, mode):
    (path := write(tmp_path / "k", "old")).chmod(mode)
    umask = os.umask(0o027)
    try:
        write_atomically(path, "new")
        write_atomically(tmp_path / "fresh", "new")
    finally:
        os.umask(umask)
    assert [stat.S_IMODE(each.stat().st_mode) for each in (path, tmp_path / "fresh")] == [mode, 0o640]
    write_atomically(path, "private", 0o600)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
