"""An exact-inference compiler for PERPL."""
