"""The sections of `make bench`. Each fills one page, on a server of its own."""
