"""A small file in each format that can be imported, with a name outside ASCII in each that has names."""

import json

from fgg_oracle import document

ENGLISH = """
# The start is not the first rule.
%start S
NP -> Det N [0.5] | NP PP [0.25] \\
    | 'I' [0.25]                  # a comment with a 'quote
S -> NP VP [1.0]
VP -> V NP [0.5] | V NP 'with' NP [0.25] | VP PP [.25]
PP -> "with" NP [1]
Det -> 'the' [0.75] | [0.25]
N -> 'café' [1/2] | "o'clock" [5e-1]
V -> 'saw' [1]
"""
SENTENCE = ["I", "saw", "the", "café", "with", "café"]
PARSES = [0.25 * 0.375 * 0.5 * 0.0625 * share for share in (0.25, 0.5 * 0.25, 0.25 * 0.5)]

SLASHED = "N -> café / 0.5\nS -> N N / 0.25\nN -> thé / 0.125\n"

RAIN = """// A lawn.
network "lawn" { property "author = nobody; really"; }
probability ( Wet | Rain, Été ) {
  (True, <5) 0.9, 0.1;
  (False, <5) 0.0, 1.0;
  default 0.6, 0.4;
}
variable Rain { type discrete [ 2 ] { True, False }; property position = (1, 2); }
variable Été { type discrete[3] { <5, 5-9, >=10 }; } /* hours
  of sun */
variable "Wet" { type discrete [ 2 ] { "yes" "no" }; }
probability ( Rain ) { table 0.2, 0.8; }
probability ( "Été" "Rain" ) { table 0.7 0.1 0.2 0.3 0.1 0.6; }
"""
RAIN_JOINT = {
    (rain, sun, wet): prior * share * (damp if wet == "yes" else 1 - damp)
    for rain, prior, shares, dull in (("True", 0.2, (0.7, 0.2, 0.1), 0.9), ("False", 0.8, (0.1, 0.3, 0.6), 0.0))
    for sun, share, damp in zip(("<5", "5-9", ">=10"), shares, (dull, 0.6, 0.6))
    for wet in ("yes", "no")
}

MARKOV = """MARKOV
4
2 3 1 2
3
2 0 1
2 2 1
0

6
 1 2 3
 4 5 6
3
 1 0 2
1 0.5
"""

CHAIN = json.dumps(
    document(
        {"State": ["été", "=hiver"]},
        {
            "step": (["State", "State"], [[0.25, 0.25], [0, 0.5]]),
            "stop": (["State", "State"], {"physical": [1, 2], "vaxes": [0, 0], "default": 0.5}),
        },
        {"S": ["State"], "go on": ["State", "State"]},
        [
            ("S", ["State"] * 3, [2], ("go on", 0, 1), ("stop", 1, 2)),
            ("go on", ["State"], [0, 0]),
            ("go on", ["State"] * 3, [0, 2], ("step", 0, 1), ("go on", 1, 2)),
        ],
    ),
    ensure_ascii=False,
    indent=1,
)

LAWN = {
    "bif": """network lawn { }
variable rain { type discrete [ 2 ] { yes, no }; }
variable été { type discrete [ 3 ] { dry, damp, wet }; }
probability ( rain ) { table 0.25, 0.75; }
probability ( été | rain ) { (yes) 0, 0.25, 0.75; (no) 0.5, 0.5, 0; }
""",
    "net": """net { node_size = (50 50); }
node rain { label = "100% rain;"; states = ("yes" "no"); }
node été { states = (dry damp wet); position = (1 2); }
potential (rain) { data = (0.25 0.75); }
potential (été | rain) {
  data = ((0 0.25 0.75)  % rain=yes
          (0.5 0.5 0));  % rain=no
}
""",
    "xml": """<?xml version="1.0" encoding="UTF-8"?>
<BIF VERSION="0.3"><NETWORK><NAME>lawn</NAME>
<VARIABLE TYPE="nature"><NAME>rain</NAME><OUTCOME>yes</OUTCOME><OUTCOME>no</OUTCOME></VARIABLE>
<VARIABLE><NAME>&#233;té</NAME><OUTCOME>dry</OUTCOME><OUTCOME>damp</OUTCOME><OUTCOME> wet </OUTCOME></VARIABLE>
<DEFINITION><FOR>rain</FOR><TABLE>0.25 0.75</TABLE></DEFINITION>
<DEFINITION><FOR>été</FOR><GIVEN>rain</GIVEN><TABLE>0 0.25 0.75 <!-- yes --> 0.5 0.5 0</TABLE></DEFINITION>
</NETWORK>
</BIF>
""",
    "xdsl": """<smile version="1.0" id="lawn"><nodes>
<cpt id="rain"><state id="yes"/><state id="no"/><probabilities>0.25 0.75</probabilities></cpt>
<cpt id="été"><state id="dry"/><state id="damp"/><state id="wet"/><parents>rain</parents>
<probabilities>0 0.25 0.75 0.5 0.5 0</probabilities></cpt>
</nodes></smile>
""",
    "xbn": """<ANALYSISNOTEBOOK><BNMODEL><VARIABLES>
<VAR NAME="rain"><STATENAME>yes</STATENAME><STATENAME>no</STATENAME></VAR>
<VAR NAME="été"><STATENAME>dry</STATENAME><STATENAME>damp</STATENAME><STATENAME>wet</STATENAME></VAR>
</VARIABLES><DISTRIBUTIONS>
<DIST><PRIVATE NAME="rain"/><DPIS><DPI>0.25 0.75</DPI></DPIS></DIST>
<DIST><PRIVATE NAME="été"/><CONDSET><CONDELEM NAME="rain"/></CONDSET>
<DPIS><DPI INDEXES="1">0.5 0.5 0</DPI><DPI INDEXES="0">0 0.25 0.75</DPI></DPIS></DIST>
</DISTRIBUTIONS></BNMODEL></ANALYSISNOTEBOOK>
""",
    "dsl": """net lawn { HEADER = { ID = node; NAME = "a node"; };
node rain { TYPE = CPT; PARENTS = (); DEFINITION = { NAMESTATES = (yes, no); PROBABILITIES = (0.25, 0.75); }; };
node été { TYPE = CPT; PARENTS = (rain); // It may rain.
  DEFINITION = { NAMESTATES = (dry, damp, wet); PROBABILITIES = (0, 0.25, 0.75, 0.5, 0.5, 0); }; };
};
""",
    "jgum": """{"type": "BN", "nodes": ["rain{yes|no}", "été{dry|damp|wet}"], "parents": {"rain": [], "été": ["rain"]},
"cpt": {"rain": [0.25, 0.75], "été": [0, 0.25, 0.75, 0.5, 0.5, 0]}}
""",
}
"""One Bayesian network, by suffix."""

PROFILE = """HMMER3/f [3.4 | Aug 2023]
NAME  motif
ACC   XX00001.2
LENG  3
ALPH  DNA
RF    no
MM    no
CONS  yes
CS    no
MAP   no
HMM          A        C        G        T
            m->m     m->i     m->d     i->m     i->i     d->m     d->d
  COMPO   1.38629  1.38629  1.38629  1.38629
          1.38629  1.38629  1.38629  1.38629
          0.22314  2.30259  2.30259  0.69315  0.69315  0.00000        *
      1   0.35667  2.30259  2.30259  2.30259      - a - - -
          1.38629  1.38629  1.38629  1.38629
          0.22314  2.30259  2.30259  0.69315  0.69315  0.69315  0.69315
      2   2.30259  0.35667  2.30259  2.30259      - c - - -
          1.38629  1.38629  1.38629  1.38629
          0.22314  2.30259  2.30259  0.69315  0.69315  0.69315  0.69315
      3   2.30259  2.30259  0.22314        *      - g - - -
          1.38629  1.38629  1.38629  1.38629
          0.10536  2.30259        *  0.69315  0.69315  0.00000        *
//
"""

TREES = """*x* A banner (of the old kind *x*
( (S (NP-SBJ-1 (PRP I)) (VP (VBD saw) (NP (DT the) (NN café))) (. .)) )
( (S (NP-SBJ (-NONE- *))
     (VP (VBD saw) (NP=2 (NP (DT the) (NN fog)) (SBAR (-NONE- 0))) (-LRB- -LRB-)) (. .)))
"""
