"""Tables that cdr_pg makes and writes itself."""
