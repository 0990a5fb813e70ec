"""What the benchmarks and the other scripts share. Start with `bench.py`."""
