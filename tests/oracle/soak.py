"""Check many random programs against the interpreter, and report how many used each feature.

    PYTHONPATH=tests python -m oracle.soak [--programs N] [--native N] [--first SEED] [--jobs N]
    PYTHONPATH=tests python -m oracle.soak --shrink FILE

Each program runs in a process of its own, so a crash or a hang is a finding like any other. A failing case is written
to a file in `--out`, which `--shrink` makes smaller.
"""

import argparse
import collections
import multiprocessing
import multiprocessing.connection
import os
import re
import resource
import signal
import sys
import tempfile
import time
from pathlib import Path

from oracle import compare, programs
from oracle.case import Case
from oracle.shrink import shrink

WARM_UP = Case("extern n : Nat;\neven n\n", calls=({"n": ("Zero",)},))
ADDRESS_SPACE = 6 << 30
TOO_SLOW = "too slow"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--programs", type=int, default=10_000)
    parser.add_argument("--native", type=int, default=500, help="how many of them also run as native code")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--patience", type=float, default=60, help="processor seconds for one program")
    parser.add_argument("--minutes", type=float, default=float("inf"), help="start no program after this long")
    parser.add_argument("--no-queries", dest="queries", action="store_false", help="leave out gradients and `best`")
    parser.add_argument("--out", type=Path, default=Path("build/soak"), help="the folder for failing cases")
    parser.add_argument("--shrink", type=Path, nargs="+", metavar="FILE", help="shrink these failing cases in place")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("PERPLC_CACHE", cache)
        os.environ["PERPLC_CHECKED"] = "1"
        if options.shrink:
            for path in options.shrink:
                shrink_file(path, options.patience)
            return 0
        return soak(options)


def soak(options):
    compare.check(WARM_UP, native=options.native > 0, queries=options.queries)
    counts, faults, running = collections.Counter(), collections.defaultdict(list), {}
    seeds, start = iter(range(options.first, options.first + options.programs)), time.monotonic()
    while True:
        while len(running) < options.jobs and time.monotonic() - start < options.minutes * 60:
            if (seed := next(seeds, None)) is None:
                break
            # Native runs are spread evenly, a little ahead of need, since not every program has native code.
            native = counts["native"] < min(
                options.native, (counts["programs"] + 1) * 1.1 * options.native / options.programs
            )
            case, (reader, writer) = programs.from_seed(seed), multiprocessing.Pipe(False)
            process = multiprocessing.get_context("fork").Process(target=_child, args=(case, native, options, writer))
            process.start()
            writer.close()
            running[reader] = seed, case, process
        if not running:
            break
        for reader in multiprocessing.connection.wait(running):
            seed, case, process = running.pop(reader)
            labels, kind, detail = _outcome(reader, process)
            counts.update({"programs", *labels, *(case.features if "answered" in labels else ())})
            if kind:
                faults[kind].append(seed)
                options.out.mkdir(parents=True, exist_ok=True)
                notes = "".join(f"-- {line}\n" for line in detail.splitlines())
                (options.out / f"{seed}.ppl").write_text(notes + case.text())
                print(f"seed {seed}: {kind}", flush=True)
    print(f"{counts.pop('programs', 0):,} programs in {time.monotonic() - start:.0f} s")
    for label, count in sorted(counts.items()):
        print(f"{count:8,}  {label}")
    for kind, found in faults.items():
        print(f"{len(found):8,}  {'' if kind == TOO_SLOW else 'FAULT '}{kind}: seeds {found[:10]}")
    return int(bool(faults.keys() - {TOO_SLOW}))


def _child(case, native, options, writer):
    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    signal.setitimer(signal.ITIMER_PROF, options.patience)
    try:
        writer.send((compare.check(case, native, options.queries), None, ""))
    except compare.Fault as fault:
        writer.send(((), fault.kind, str(fault)))


def _outcome(reader, process):
    try:
        return reader.recv()
    except EOFError:
        process.join()
        kind = TOO_SLOW if process.exitcode == -signal.SIGPROF else f"the process ended with {process.exitcode}"
        return (), kind, kind
    finally:
        process.join()
        reader.close()


def shrink_file(path, seconds):
    text = path.read_text()
    first = text.partition("\n")[0]
    native, queries = "native" in first, bool(re.search("query", first))

    def fault_of(case):
        try:
            compare.check(case, native, queries)
        except compare.Fault as fault:
            return fault
        return None

    if fault_of(case := Case.read(text)) is None:
        print(f"{path} passes")
        return
    case = shrink(case, lambda candidate: getattr(fault_of(candidate), "kind", None), seconds)
    path.write_text("".join(f"-- {line}\n" for line in str(fault_of(case)).splitlines()) + case.text())
    print(f"{path}\n{path.read_text()}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
