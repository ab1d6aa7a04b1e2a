"""Turn lattices into what the plans of `rewrites.lattice_inputs` read, and their answers back into the user's terms."""
