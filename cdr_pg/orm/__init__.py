"""What the adapters for SQLAlchemy, Alembic and Django share. It imports none of them."""
