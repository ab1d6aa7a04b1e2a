"""Fuzz targets for every parser. `python -m fuzz.run --help` says how to run them."""
