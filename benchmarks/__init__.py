"""Benchmarks and experiments. Run `python -m benchmarks --help` from the checkout."""
