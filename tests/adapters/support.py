"""Helpers that the adapters' tests share."""

import sqlalchemy as sa

from tests.support import distances, one


def url(dsn, driver="psycopg"):
    return dsn.replace("postgresql:", f"postgresql+{driver}:")


def engine_of(dsn, **options):
    return sa.create_engine(url(dsn), poolclass=sa.NullPool, **options)


def has_native(conn):
    return one(conn, "SELECT count(*) FROM pg_available_extensions WHERE name = 'cdr_native'")


def in_groups(ranked, groups, per_group=1):
    """The first rows of each group, with the groups in the order of their nearest rows."""
    members = {}
    for row in ranked:
        members.setdefault(groups[row], []).append(row)
    return [row for rows in members.values() for row in rows[:per_group]]


def diverse(points, query, shortlist, diversity, limit):
    """Maximal marginal relevance, among rows that are listed nearest first."""
    picked, others = shortlist[:1], shortlist[1:]

    def cost(row):
        gap = distances(points[picked], points[row]).min()
        return (1 - diversity) * distances(points[row], query) - diversity * gap

    while len(picked) < limit:
        picked.append(others.pop(others.index(min(others, key=cost))))
    return picked
