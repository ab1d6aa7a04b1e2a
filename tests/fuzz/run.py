"""Fuzz the parsers with atheris, one after another.

    PYTHONPATH=tests python -m fuzz.run [--seconds N] [TARGET...]

The only outcomes allowed are a result and a `PerplError`. A target goes on after any other, and the shortest input for
each place that raised is kept in `--out`, beside its traceback. In `tests/fuzz/cases/TARGET/` it becomes a test.
"""

import argparse
import contextlib
import os
import random
import re
import subprocess
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

NAMES = (
    "source",
    "values",
    "tables",
    "grammars",
    "bif",
    "hugin",
    "xml",
    "dsl",
    "jgum",
    "uai",
    "hmmer",
    "treebank",
    "newick",
    "lattice",
    "alignment",
    "fgg",
    "kernel",
)
HANG_SECONDS = 60


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"{', '.join(NAMES)} (default: all)")
    parser.add_argument("--seconds", type=int, default=600, help="for each target")
    parser.add_argument("--out", type=Path, default=Path("build/fuzz"), help="the folder for corpora and findings")
    parser.add_argument("--scratch", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.targets) - set(NAMES):
        parser.error(f"there is no target {min(unknown)}")
    if options.scratch:
        return fuzz(options.targets[0], options.seconds, options.out, options.scratch)
    return int(sum(supervise(name, options.seconds, options.out / name) for name in options.targets or NAMES) > 0)


def supervise(name, seconds, out):
    """libFuzzer ends its process, so each target has its own. Gives the number of findings."""
    (found := out / "found").mkdir(parents=True, exist_ok=True)
    for old in found.iterdir():
        old.unlink()
    with tempfile.TemporaryDirectory() as scratch, open(out / "log", "w") as log:
        command = [
            sys.executable,
            "-m",
            "fuzz.run",
            name,
            f"--seconds={seconds}",
            f"--out={out}",
            f"--scratch={scratch}",
        ]
        status = subprocess.run(command, stdout=log, stderr=log, stdin=subprocess.DEVNULL).returncode
    runs = re.findall(r"number_of_executed_units: (\d+)", (out / "log").read_text(errors="replace"))
    findings = sorted(str(path) for path in found.iterdir() if path.suffix != ".txt")
    findings += [f"status {status}: see {out / 'log'}"] * bool(status)
    print(
        f"{name}: {int(runs[-1]) if runs else 0:,} inputs, {len(findings)} findings", *findings, sep="\n  ", flush=True
    )
    return len(findings)


def fuzz(name, seconds, out, scratch):
    import atheris

    # A cache that cannot be written is ignored, and this one would only fill up.
    os.environ["PERPLC_CACHE"] = os.devnull
    warnings.simplefilter("error", RuntimeWarning)
    with atheris.instrument_imports(include=["perplc", "perplc_ir", "perplc_runtime"]):
        import perplc
        from fuzz import mutation, targets

        def run(data):
            try:
                with contextlib.suppress(perplc.PerplError):
                    targets.TARGETS[name].run(data, scratch)
            except Exception as error:
                keep(data, error, out / "found")

        def mutate(data, most, seed):
            chooser = random.Random(seed)
            return mutation.mutate(data, chooser)[:most] if chooser.random() < 0.6 else atheris.Mutate(data, most)

        perplc.set_limits(**targets.LIMITS)
        (out / "corpus").mkdir(exist_ok=True)
        for number, seed in enumerate(targets.seeds_of(name)):
            (out / "corpus" / f"seed{number}").write_bytes(seed)
            run(seed)
        flags = {"max_total_time": seconds, "timeout": HANG_SECONDS, "max_len": 16_000, "print_final_stats": 1}
        flags |= {"artifact_prefix": f"{out / 'found'}/", "report_slow_units": HANG_SECONDS}
        arguments = [sys.argv[0], *(f"-{flag}={value}" for flag, value in flags.items()), str(out / "corpus")]
        atheris.Setup(arguments, run, custom_mutator=mutate)
        atheris.Fuzz()


def keep(data, error, folder):
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if "perplc" in frame.filename] or frames
    path = folder / re.sub(r"\W+", "-", f"{Path(ours[-1].filename).stem} {ours[-1].name} {type(error).__name__}")
    if not path.exists() or len(data) < path.stat().st_size:
        path.write_bytes(data)
        path.with_suffix(".txt").write_text("".join(traceback.format_exception(error)), errors="replace")


if __name__ == "__main__":
    sys.exit(main())
