"""The `cdr` schema: its scripts, its installation and its registry of matrices."""
