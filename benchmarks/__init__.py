"""Benchmarks and experiments. docs/benchmarks.md says how to run them."""
