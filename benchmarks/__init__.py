"""Benchmarks and experiments. docs/development.md says how to run them."""
