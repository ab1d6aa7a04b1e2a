"""The benchmarks: `python -m bench` measures them and writes docs/performance.md."""
