"""Searching a column or a space of any table."""
