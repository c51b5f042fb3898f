"""The sections of `make bench`, which benchmarks/run.py lists, and the parts that they share."""
