"""Weighted search for Django: `SearchQuerySet.nearest`, and the operations of its migrations."""

from cdr_pg.django.functions import WeightedDistance
from cdr_pg.django.operations import CreateIndex, CreateSpace, DropIndex, DropSpace, Install
from cdr_pg.django.queryset import SearchQuerySet

__all__ = [
    "CreateIndex",
    "CreateSpace",
    "DropIndex",
    "DropSpace",
    "Install",
    "SearchQuerySet",
    "WeightedDistance",
]
