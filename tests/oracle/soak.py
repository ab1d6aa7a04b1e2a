"""Check many random programs against the interpreter, and report how many used each feature.

    PYTHONPATH=tests python -m oracle.soak [--programs N] [--native N] [--first SEED] [--jobs N] [--ints]
    PYTHONPATH=tests python -m oracle.soak --specialised [--native N] [--first SEED] [--jobs N] [--ints]
    PYTHONPATH=tests python -m oracle.soak --shrink FILE

Programs run in worker processes, so a crash or a hang is a finding like any other. A failing case is written
to a file in `--out`, which `--shrink` makes smaller. One that outlasts `--patience` is listed, and is not counted.
"""

import argparse
import collections
import contextlib
import gc
import itertools
import multiprocessing
import multiprocessing.connection
import os
import resource
import signal
import sys
import tempfile
import time
from pathlib import Path
from random import Random

from oracle import compare, programs, specialised
from oracle.case import Case
from oracle.queries import QUERIES
from oracle.shrink import shrink

WARM_UP = Case("extern n : Nat;\neven n\n", calls=({"n": ("Zero",)},))
ADDRESS_SPACE = 6 << 30
STRESSES = 4
COLLECT_EVERY = 16
TOO_SLOW = "too slow"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--programs", type=int, default=10_000)
    parser.add_argument("--native", type=int, default=500, help="how many of them also run as native code")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--longest", type=int, help="pass over programs with more characters")
    parser.add_argument("--ints", action="store_true", help="write programs with Ints and tables for each call")
    parser.add_argument("--specialised", action="store_true", help="check specialised code alone, in --native programs")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--patience", type=float, default=30, help="processor seconds for one program")
    parser.add_argument("--minutes", type=float, default=float("inf"), help="start no program after this long")
    parser.add_argument(
        "--no-queries",
        dest="queries",
        action="store_const",
        const=(),
        default=QUERIES,
        help="leave out the queries",
    )
    parser.add_argument("--no-variants", dest="variants", action="store_false", help="compile each in one way only")
    parser.add_argument("--out", type=Path, default=Path("build/soak"), help="the folder for failing cases")
    parser.add_argument("--shrink", type=Path, nargs="+", metavar="FILE", help="shrink these failing cases in place")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("PERPLC_CACHE", cache)
        os.environ |= {"PERPLC_CHECKED": "1", "PERPLC_LIMIT_CACHE_SIZE": "20M"}
        if options.shrink:
            for path in options.shrink:
                shrink_file(path, options.patience)
            return 0
        return soak(options)


class Worker:
    """A process that checks one program at a time. When it dies, that is its program's fault, and another starts."""

    def __init__(self, options):
        self.options, self.process = options, None

    def begin(self, seed, native):
        if self.process is None:
            self.pipe, theirs = multiprocessing.Pipe()
            self.process = multiprocessing.get_context("fork").Process(target=self._serve, args=(theirs,), daemon=True)
            self.process.start()
            theirs.close()
        self.seed, self.case = seed, programs.from_seed(seed, STRESSES * native, self.options.ints)
        # Each query needs plans of its own, so a program gets one at most.
        queries = [query for k, query in enumerate(self.options.queries) if Random(-seed - 1).randrange(8) == k]
        self.pipe.send((self.case, native, queries))

    def outcome(self):
        """The labels of what was checked, and the kind and text of the fault if there was one."""
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionResetError):
            self.process.join()
            status, self.process = self.process.exitcode, None
            kind = TOO_SLOW if status == -signal.SIGPROF else f"the process ended with {status}"
            return (), kind, compare.Fault(kind).report(self.case)

    def _serve(self, pipe):
        self.pipe.close()
        resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
        with contextlib.suppress(EOFError):
            for count in itertools.count(1):
                if count % COLLECT_EVERY == 0:
                    gc.collect(0 if count % COLLECT_EVERY**2 else 2)
                case, native, queries = pipe.recv()
                signal.setitimer(signal.ITIMER_PROF, self.options.patience * (1 + 2 * native))
                try:
                    if self.options.specialised:
                        outcome = specialised.check(case), None, ""
                    else:
                        outcome = compare.check(case, native, queries, self.options.variants), None, ""
                except compare.Fault as fault:
                    outcome = (), fault.kind, fault.report(case)
                signal.setitimer(signal.ITIMER_PROF, 0)
                pipe.send(outcome)


def soak(options):
    # Workers inherit the imports and the native library.
    compare.check(WARM_UP, native=options.native > 0 and not options.specialised, queries=options.queries)
    gc.freeze()
    gc.set_threshold(0)
    counts, faults = collections.Counter(), collections.defaultdict(list)
    seeds = itertools.count(options.first)
    if options.longest:
        seeds = (each for each in seeds if len(programs.from_seed(each, ints=options.ints).source) <= options.longest)
    if options.specialised:
        seeds = (each for each in seeds if programs.kind_of(each, options.ints) in ("machine", "indexed"))
    counted, wanted = ("native", options.native) if options.specialised else ("programs", options.programs)
    deadline = (start := time.monotonic()) + options.minutes * 60
    idle, busy = [Worker(options) for _ in range(options.jobs)], {}
    while True:
        while idle and time.monotonic() < deadline and counts[counted] + len(busy) < wanted:
            # Native runs are spread evenly, a little ahead of need, since not every program has native code.
            due = min(1, (counts["programs"] + 1) * 1.1 / options.programs) * options.native
            (worker := idle.pop()).begin(next(seeds), counts["native"] < due or options.specialised)
            busy[worker.pipe] = worker
        if not busy:
            print(f"the next seed is {next(seeds)}")
            return report(counts, faults, time.monotonic() - start)
        for pipe in multiprocessing.connection.wait(busy):
            idle.append(worker := busy.pop(pipe))
            labels, kind, detail = worker.outcome()
            counts.update({*labels, *(worker.case.features if "answered" in labels else ())})
            counts["programs"] += kind != TOO_SLOW
            if kind:
                faults[kind].append(worker.seed)
                options.out.mkdir(parents=True, exist_ok=True)
                (options.out / f"{worker.seed}.ppl").write_text(detail)
                print(f"seed {worker.seed}: {kind}", flush=True)
            elif counts["programs"] % 100 == 0:
                print(f"{counts['programs']:,} programs, {counts['native']:,} natively", flush=True)


def report(counts, faults, seconds):
    print(f"{counts.pop('programs', 0):,} programs in {seconds:.0f} s")
    for label, count in sorted(counts.items()):
        print(f"{count:8,}  {label}")
    for kind, found in faults.items():
        print(f"{len(found):8,}  {'' if kind == TOO_SLOW else 'FAULT '}{kind}: seeds {found[:10]}")
    return int(bool(faults.keys() - {TOO_SLOW}))


def shrink_file(path, seconds):
    text = path.read_text()
    first = text.partition("\n")[0]
    native, queries = "native" in first, QUERIES if "query" in first else ()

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
    path.write_text(fault_of(case).report(case))
    print(f"{path}\n{path.read_text()}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
