"""Benchmarks and experiments. docs/results/method.md says how to run them."""
