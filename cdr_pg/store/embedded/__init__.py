"""A real PostgreSQL server that lives in a folder."""
