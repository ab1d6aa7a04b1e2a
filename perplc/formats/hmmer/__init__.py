"""Profile hidden Markov models in HMMER3's text format."""
