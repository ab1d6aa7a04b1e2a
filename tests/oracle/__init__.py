"""Random programs, and an interpreter to check the compiler against. `python -m oracle.soak --help` says how to run."""
