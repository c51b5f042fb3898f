"""`SearchQuerySet.nearest`: from its arguments to a query that holds a search."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

from django.core.exceptions import FieldDoesNotExist
from django.db.models import F, FloatField, IntegerField, JSONField, Model, QuerySet
from django.db.models.sql.where import AND

from cdr_pg.django import questions
from cdr_pg.django.hits import DISTANCE, RANK, HitColumn, IsHit, Search, search_in
from cdr_pg.django.operations import column_of
from cdr_pg.django.query import SearchQuery
from cdr_pg.errors import InvalidInputError
from cdr_pg.orm.searches import Options, unpack
from cdr_pg.sketch.weights import WeightsLike
from cdr_pg.store.search.options import given

_DISTANCE, _RANK = HitColumn(DISTANCE, FloatField()), HitColumn(RANK, IntegerField())
_PARTS = HitColumn("coalesce(cdr_hit.cdr_data -> 'cdr_parts', jsonb_build_object())", JSONField())


class SearchQuerySet(QuerySet):
    """Give a model `objects = SearchQuerySet.as_manager()`."""

    def nearest(
        self,
        name: str,
        query: Any,
        weights: WeightsLike = None,
        *,
        shares: WeightsLike = None,
        fields: Mapping[str, int] | None = None,
        after: Any = None,
        group_by: str | None = None,
        annotation: str = "distance",
        **options: Any,
    ) -> Self:
        """The rows in the order of their distance to a query, which each gets as `distance`.

        `name` is a vector field or a space. The query is a vector, a dict by field, a text, an
        object of the model, or a `Taste`. Filters narrow the search whether they come before or
        after, and a slice says how deep it goes. docs/django.md lists the options.
        """
        self._not_support_combined_queries("nearest")
        if self.query.is_sliced:
            raise TypeError("Cannot search a query once a slice has been taken.")
        if search_in(self.query) is not None:
            raise InvalidInputError("a queryset takes nearest() only once")
        if hasattr(query, "resolve_expression"):
            raise InvalidInputError("nearest() takes a value as its query, not an expression")
        group_by = group_by and column_of(self.model, group_by)
        checked = Options(group_by=group_by, is_later_page=after is not None, **options)
        question, tastes = unpack(query, weights, shares, checked)

        field = _vector_field(self.model, name)
        # A field that the model inherits is in its parent's table.
        model = (field.model if field else self.model)._meta.concrete_model
        arguments = checked.arguments() | given(
            column_name=("text", field.column if field else name),
            after=("jsonb", _position(after, model, annotation)),
            tastes=("jsonb", tastes),
        )
        ask = None
        if field:
            arguments |= questions.for_column(field, fields, *question)
        elif fields:
            raise InvalidInputError(f'"{name}" is not a vector field, so it takes no fields')
        else:
            ask = partial(questions.for_space, model=model, name=name, question=question)

        found = self._chain()
        found.query.__class__ = SearchQuery
        keys = [F(key.attname).resolve_expression(found.query) for key in model._meta.pk_fields]
        found.query.where.add(IsHit(Search(model, field, checked, arguments, ask), keys), AND)
        added = {annotation: _DISTANCE}
        if checked.parts:
            added["parts"] = _PARTS
        ordered: Self = found.annotate(**added).order_by(_RANK)
        return ordered

    def contains(self, obj: Any) -> bool:
        return bool(super(SearchQuerySet, self._by_keys()).contains(obj))

    def update(self, **values: Any) -> Any:
        return super(SearchQuerySet, self._by_keys()).update(**values)

    def delete(self, *arguments: Any, **options: Any) -> Any:
        return super(SearchQuerySet, self._by_keys()).delete(*arguments, **options)

    update.alters_data = delete.alters_data = delete.queryset_only = True  # type: ignore[attr-defined]

    def _by_keys(self) -> Any:
        """The same rows, in a queryset whose further conditions leave the search as it is."""
        if search_in(self.query) is None or self.query.is_sliced or self.query.combinator:
            return self
        self._result_cache = None
        rows = type(self)(self.model, using=self._db, hints=self._hints)
        return rows.filter(pk__in=self.values("pk"))


def _vector_field(model: Any, name: str) -> Any:
    """None if the name is not a column's, and so must be a space's."""
    try:
        field = model._meta.get_field(name)
    except FieldDoesNotExist:
        return None
    return field if getattr(field, "column", None) else None


def _position(after: Any, model: Any, annotation: str) -> str | None:
    """`after` is an object of the page before, or a tuple of its key and its distance."""
    if after is None:
        return None
    keys = model._meta.pk_fields
    if isinstance(after, Model) and hasattr(after, annotation):
        after = [getattr(after, name) for name in [*(key.attname for key in keys), annotation]]
    if not isinstance(after, tuple | list) or len(after) != len(keys) + 1:
        raise InvalidInputError(
            "after must be the last object of the page before, or a tuple (pk, distance)"
        )
    data = {key.column: value for key, value in zip(keys, after, strict=False)}
    return json.dumps({"distance": float(after[-1]), "data": data}, default=str)
