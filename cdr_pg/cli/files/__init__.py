"""Reading and writing the files that `load` and `export` handle."""
