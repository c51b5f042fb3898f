"""Reaching PostgreSQL: connections, statements and binary formats."""
