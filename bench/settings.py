"""What the command line chose, and where the benchmarks' files are."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[1]
PROGRAMS = ROOT / "bench" / "programs"
MODELS = ROOT / "examples" / "models"
SCRATCH = ROOT / "build" / "bench"

T = TypeVar("T")


@dataclass(frozen=True)
class Settings:
    data: Path
    quick: bool = False
    cpu_time: bool = False
    only: str = ""
    """A regular expression for the names of the rows to measure."""
    limit: float = 0
    """The seconds after which a row is given up, or 0 for never."""

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full
