"""Benchmarks of smcjax against known answers and its peers: `python -m benchmarks --help`."""
