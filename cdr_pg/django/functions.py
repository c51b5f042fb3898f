"""The operator `<@>` of cdr_native, as an expression."""

from typing import Any

from django.db.models import FloatField, Func, Value

from cdr_pg.django.questions import spelled
from cdr_pg.orm.vectors import operand


class WeightedDistance(Func):
    """`expression <@> weighted(query, weights, metric)`. The query and weights may be expressions.

    An HNSW index with one of cdr_native's operator classes serves an ordering by it.
    """

    template = "(%(expressions)s)"
    arg_joiner = " <@> "
    output_field = FloatField()

    def __init__(
        self, expression: Any, query: Any, weights: Any = None, metric: str = "l2"
    ) -> None:
        query, weights = (
            _operand("query", query, expression),
            _operand("weights", weights, expression),
        )
        weighted = Func(_cast(query, "vector"), weights, Value(metric), function="weighted")
        super().__init__(expression, weighted)
        # Django hashes and compares these, which arrays do not allow.
        self._constructor_args: Any = (expression, weighted), {}


def _operand(name: str, values: Any, column: Any) -> Any:
    if hasattr(values, "resolve_expression"):
        return values
    numbers = operand(name, values, str(column))
    return _cast(Value(None if numbers is None else spelled(numbers)), "float8[]")


def _cast(value: Any, kind: str) -> Any:
    return Func(value, template=f"(%(expressions)s)::{kind}")
