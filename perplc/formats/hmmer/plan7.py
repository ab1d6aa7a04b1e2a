"""A profile as tables for one fixed program: Plan7 in local multi-hit mode, as `hmmsearch` configures it.

The weight of a sequence is its odds against the null model. So the log weight over log 2 is HMMER's Forward score in
bits, before the correction for biased composition.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from perplc.formats.hmmer.reader import ALPHABETS, Profile
from perplc_runtime.weights.table import Floats

PROGRAM = """\
-- The odds of the sequence `w` under a profile HMM (Plan7, local and multi-hit) against the null model.
-- In each definition `i` residues have been read. Nodes are numbered from 1, so row 0 of each table is all 0.

extern data Residue
data State = Match | Insert | Delete

extern nodes : Int
extern entry : Fin (nodes + 1)
extern move : Fin (nodes + 1) -> State -> State
extern odds : Fin (nodes + 1) -> Residue -> ()
extern insertable : Residue -> ()
extern w : List Residue

-- A mark for queries: the path is in this state of node k, and a match or an insertion reads residue i.
define visit (i : Int) (k : Int) (state : State) = ()

-- The null model goes on after each residue with probability len w / (len w + 1), and that is divided out.
define null = factor ((len w + 1) / len w) in ()

-- Outside the hits, a state reads a residue with probability len w / (len w + 3).
define skip i = observe i < len w in factor ((len w + 1) / (len w + 3)) in i + 1
define leave = factor (3 / (len w + 3)) in ()

define before i = amb (before (skip i)) (let () = leave in matching i entry)
define after i = if i == len w then leave else after (skip i)
define end i = factor 1/2 in amb (before i) (after i)

define matching i k =
  let () = visit i k Match in
  let () = odds k (at w i) in
  let () = null in
  amb (end (i + 1)) (case move k Match of
    Match  => matching (i + 1) (k + 1)
    Insert => inserting (i + 1) k
    Delete => deleting (i + 1) (k + 1))

define inserting i k =
  let () = visit i k Insert in
  let () = insertable (at w i) in
  let () = null in
  case move k Insert of
    Match  => matching (i + 1) (k + 1)
    Insert => inserting (i + 1) k
    Delete => fail

define deleting i k =
  let () = visit i k Delete in
  amb (end i) (case move k Delete of
    Match  => matching i (k + 1)
    Insert => fail
    Delete => deleting i (k + 1))

factor (len w + 1) in before 0
"""

AMINO_BACKGROUND = (
    *(0.0787945, 0.0151600, 0.0535222, 0.0668298, 0.0397062, 0.0695071, 0.0229198, 0.0590092, 0.0594422, 0.0963728),
    *(0.0237718, 0.0414386, 0.0482904, 0.0395639, 0.0540978, 0.0683364, 0.0540687, 0.0673417, 0.0114135, 0.0304133),
)
"""The frequencies of HMMER3's null model for proteins. For nucleotides it is uniform."""

_NUCLEOTIDE_CODES = {
    **{"R": "AG", "Y": "CT", "M": "AC", "K": "GT", "S": "CG", "W": "AT", "H": "ACT", "B": "CGT", "V": "ACG"},
    **{"D": "AGT", "N": "ACGT", "X": "ACGT", "I": "A"},
}
CODES = {
    "amino": {"B": "DN", "J": "IL", "Z": "EQ", "O": "K", "U": "C", "X": ALPHABETS["amino"]},
    "dna": {**_NUCLEOTIDE_CODES, "U": "T"},
    "rna": {code: letters.replace("T", "U") for code, letters in {**_NUCLEOTIDE_CODES, "T": "U"}.items()},
}
"""The letters that each other code stands for."""

STOP = "*"
"""Ends a translated gene. It can stand only outside the hits."""

MATCH, INSERT, DELETE = range(3)
MOVES = (
    (MATCH, MATCH),
    (MATCH, INSERT),
    (MATCH, DELETE),
    (INSERT, MATCH),
    (INSERT, INSERT),
    (DELETE, MATCH),
    (DELETE, DELETE),
)


def profile_bindings(profile: Profile) -> dict[str, Any]:
    count = len(profile.transitions) - 1
    residues, odds = _odds(profile)
    # A local path leaves the last node only for the end.
    move = np.zeros((count + 1, 3, 3))
    for column, (source, target) in enumerate(MOVES):
        move[1:count, source, target] = profile.transitions[1:count, column]
    tables = {"entry": _entry(profile.transitions), "move": move, "odds": odds}
    return {"Residue": residues, "nodes": count, **tables, "insertable": np.array([r != STOP for r in residues], float)}


def _entry(transitions: Floats) -> Floats:
    """Each fragment of the profile is as likely as its first match state is to be used by a path through all of it."""
    occupancy = np.zeros(len(transitions))
    used = 1.0
    for node, (to_match, to_insert, _, _, _, from_delete, _) in enumerate(transitions[:-1].tolist(), 1):
        occupancy[node] = used = used * (to_match + to_insert) + (1 - used) * from_delete
    return np.maximum(occupancy, 0) / max(float(occupancy @ np.arange(len(occupancy), 0, -1)), 1e-300)


def _odds(profile: Profile) -> tuple[list[str], Floats]:
    """A code scores the mean of its letters' log odds, weighted by the background."""
    letters, codes = ALPHABETS[profile.alphabet], CODES[profile.alphabet]
    background = np.array(AMINO_BACKGROUND if profile.alphabet == "amino" else [0.25] * 4)
    plain = profile.emissions / background
    columns = list(plain.T)
    for meant in codes.values():
        places = [letters.index(letter) for letter in meant]
        columns.append(np.prod(plain[:, places] ** (background[places] / background[places].sum()), axis=1))
    return [*letters, *codes, STOP], np.stack([*columns, np.zeros(len(plain))], axis=1)
