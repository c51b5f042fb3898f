"""Storage and search in PostgreSQL, through psycopg."""
