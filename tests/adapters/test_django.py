"""Whatever a queryset selects when run plainly, `nearest` ranks."""

import asyncio
import pickle
import uuid

import numpy as np
import pytest
from asgiref.sync import sync_to_async
from django.apps import apps
from django.core.paginator import Paginator
from django.db import DataError, NotSupportedError, connection, connections, transaction
from django.db.migrations.state import ProjectState
from django.db.migrations.writer import OperationWriter
from django.db.models import (
    Avg,
    Count,
    Exists,
    F,
    OuterRef,
    Prefetch,
    Q,
    QuerySet,
    Subquery,
    Window,
)
from django.db.models.functions import RowNumber
from django.test.utils import CaptureQueriesContext
from pgvector.django import HnswIndex

import cdr_pg
from cdr_pg import InvalidInputError, Taste
from cdr_pg.django import (
    CreateIndex,
    CreateSpace,
    DropIndex,
    DropSpace,
    Install,
    SearchQuerySet,
    WeightedDistance,
)
from tests.adapters.django_models import MODELS, Brand, Gift, Item, Leg, Page, Review, connected_to
from tests.adapters.support import diverse, has_native, in_groups
from tests.spaces.homes import Formula
from tests.support import clustered, distances, needs

ROWS = clustered(np.random.default_rng(0), 900, 6)
IDS = np.arange(len(ROWS))
PRICES = 100 + 37 * IDS % 900
QUERY, WEIGHTS = ROWS[0] + 0.1, np.repeat([3.0, 1.0], [2, 4])
GAPS = distances(ROWS, QUERY, WEIGHTS)
RANKED = GAPS.argsort().tolist()
KINDS = {"embedding": "cosine", "price": "log", "brand": "category"}
VALUES = [{"embedding": ROWS[n], "price": PRICES[n], "brand": n % 30} for n in IDS]
# One more item has no vector.
BLANK = len(ROWS)
FORMULA = Formula([*VALUES, {"embedding": None, "price": 5, "brand": 0}], KINDS)


def migrate(*operations, backwards=False, atomic=True):
    state = ProjectState()
    state.apps = apps
    with connection.schema_editor(atomic=atomic) as editor:
        for operation in operations:
            run = operation.database_backwards if backwards else operation.database_forwards
            run("shop", editor, state, state)


def sql(statement, *params):
    with connection.cursor() as cursor:
        cursor.execute(statement, params or None)
        return cursor.description and cursor.fetchall()


@pytest.fixture(scope="module", params=["portable", "native"])
def shop(request, admin, lasting_database, template):
    native = request.param == "native"
    needs(not native or has_native(admin.connection), "the server lacks cdr_native")
    dsn = lasting_database(template)
    with connected_to(dsn):
        migrate(Install(native=native))
        with connection.schema_editor() as editor:
            for model in MODELS:
                editor.create_model(model)
        Brand.objects.bulk_create(Brand(id=n, name=f"brand {n}") for n in range(30))
        items = [
            Item(n, n % 30, f"it's {n}% \\ $1", int(PRICES[n]), {"n": n % 4}, ROWS[n])
            for n in range(len(ROWS))
        ]
        # Built on few rows, the indexes need no calibration, which saves time.
        Item.objects.bulk_create(items[:300])
        migrate(CreateIndex("item", "embedding", fields={"a": 2, "b": 4}))
        Item.objects.bulk_create([*items[300:], Item(BLANK, 0, "blank", 5)])
        migrate(CreateSpace("item", "alike", KINDS))
        Review.objects.bulk_create(Review(item_id=n * n % 900, stars=n % 5) for n in range(600))
        sql("INSERT INTO shop_gift SELECT generate_series(0, 899, 45); ANALYZE")
        yield dsn


@pytest.fixture(autouse=True)
def _roll_back(shop):
    with transaction.atomic():
        yield
        transaction.set_rollback(True)


def near(items=Item.objects, **options):
    return items.nearest("embedding", QUERY, WEIGHTS, **options)


def ids(found):
    return [item.pk for item in found]


def ranked(plain):
    return sorted(set(ids(plain)) - {BLANK}, key=GAPS.__getitem__)


def asks_for(limit, found):
    return f"max_results => {limit}::" in str(found.query)


NARROWINGS = {
    "nothing": lambda items: items.all(),
    "a column": lambda items: items.filter(price__lt=400),
    "few rows": lambda items: items.filter(price__lt=104),
    "far rows": lambda items: items.filter(pk__in=RANKED[-15:]),
    "no rows": lambda items: items.filter(pk__in=[]),
    "odd text": lambda items: items.filter(Q(name__endswith="1% \\ $1") | Q(name="'); --")),
    "json": lambda items: items.filter(extra__n=2).exclude(price__gt=F("brand") * 50),
    "a relation": lambda items: items.filter(brand__name__endswith="7"),
    "many": lambda items: items.filter(reviews__stars=4).distinct(),
    "not many": lambda items: items.exclude(reviews__stars__lt=3),
    "exists": lambda items: items.filter(Exists(Review.objects.filter(item=OuterRef("pk")))),
    "an aggregate": lambda items: items.annotate(n=Count("reviews")).filter(n__gt=2),
    "raw": lambda items: items.extra(where=['"Cost" %% 7 = %s'], params=[3]),
    "another search": lambda items: items.filter(
        pk__in=Item.objects.nearest("alike", {"price": 300})[:40].values("pk")
    ),
}


@pytest.mark.parametrize("narrow", NARROWINGS.values(), ids=NARROWINGS)
def test_a_filter_before_or_after_never_leaves_a_page_short(narrow):
    expected = ranked(narrow(Item.objects))
    for found in near(narrow(Item.objects)), narrow(near()):
        page = list(found[3:10])
        assert ids(page) == expected[3:10]
        assert [item.distance for item in page] == pytest.approx(GAPS[expected[3:10]], rel=1e-5)
        assert (found.count(), found.exists()) == (len(expected), bool(expected))
        assert not expected or asks_for(10, found[3:10])
    assert list(found.values_list("pk", flat=True)[:4]) == expected[:4]


@pytest.mark.parametrize("conditions", [{}, {"price__lt": 600}, {"brand__name__gt": "brand 2"}])
def test_the_index_answers(conditions):
    scans = "SELECT sum(pg_stat_get_xact_numscans(i)) FROM cdr.indexes, unnest(members) AS i"
    items = Item.objects.filter(**conditions)
    before = sql(scans)
    assert len(set(ids(near(items, candidates=40)[:10])) & set(ranked(items)[:10])) >= 9
    assert sql(scans) > before


def test_a_paginator_counts_without_searching():
    found = near().filter(brand__name__endswith="1").select_related("brand")
    expected, pages = ranked(Item.objects.filter(brand__in=[1, 11, 21])), Paginator(found, 25)
    with CaptureQueriesContext(connection) as queries:
        assert (pages.count, pages.num_pages) == (90, 4)
        assert [item.brand.pk for item in pages.page(2)] == [n % 30 for n in expected[25:50]]
    assert ["cdr.search" in query["sql"] for query in queries] == [False, True]
    assert [item.pk for page in pages for item in page] == expected


def test_values_and_single_rows():
    [row] = near().values("brand__name", "distance")[:1]
    assert row == {"brand__name": "brand 0", "distance": pytest.approx(GAPS.min(), rel=1e-5)}
    assert [pk for pk, _ in near(Item.objects.values_list("pk"))[:3]] == RANKED[:3]
    assert (near().first().pk, near().last().pk, near()[4].pk) == (RANKED[0], RANKED[-1], RANKED[4])
    assert near().get(pk=7).distance == pytest.approx(GAPS[7], rel=1e-5)
    assert ids(near().only("price")) == RANKED
    assert ids(pickle.loads(pickle.dumps(near()[:3]))) == RANKED[:3]
    assert "Function Scan" in near()[:3].explain()
    assert ids(near().select_for_update()[:3]) == RANKED[:3]


def test_a_join_that_repeats_a_row_repeats_it_here_too():
    plain = ids(Item.objects.filter(reviews__stars__gt=1))
    found = near().filter(reviews__stars__gt=1)
    assert ids(found[:20]) == sorted(plain, key=GAPS.__getitem__)[:20]
    assert found.count() == len(plain)


def test_filters_orders_and_sums_on_the_distance():
    edge = np.sort(GAPS)[19:21].mean()
    assert ids(near().filter(distance__gt=edge)[:5]) == RANKED[20:25]
    assert ids(near().exclude(distance__lt=edge)[:5]) == RANKED[20:25]
    for within in near().filter(distance__lt=edge), near(max_distance=edge), near(limit=20):
        assert (ids(within[15:30]), within.count()) == (RANKED[15:20], 20)
        assert ids(within.order_by("price")[:3]) == sorted(RANKED[:20], key=PRICES.__getitem__)[:3]
        assert within.aggregate(mean=Avg("distance"))["mean"] == pytest.approx(
            GAPS[RANKED[:20]].mean(), rel=1e-5
        )
    assert ids(near().order_by("-distance")[:2]) == RANKED[:-3:-1]
    assert asks_for(2, near().order_by("distance")[:2])
    score = near().annotate(score=F("distance") * F("price")).order_by("score")
    assert ids(score[:5]) == (GAPS * PRICES).argsort()[:5].tolist()
    per_brand = near(limit=50).values("brand").annotate(n=Count("pk")).order_by("brand")
    assert [row["n"] for row in per_brand] == list(filter(None, np.bincount(IDS[RANKED[:50]] % 30)))
    assert near()[:7].count() == 7


def test_subqueries_windows_and_unions():
    cheap = near().filter(price__lt=500)
    best = ranked(Item.objects.filter(price__lt=500))
    assert ranked(Item.objects.filter(pk__in=cheap[:5].values("pk"))) == best[:5]
    own = near().filter(brand=OuterRef("pk")).values("pk")[:1]
    brands = Brand.objects.filter(pk__lt=3).order_by("pk")
    firsts = [[n for n in RANKED if n % 30 == brand][:2] for brand in range(3)]
    assert [b.best for b in brands.annotate(best=Subquery(own))] == [two[0] for two in firsts]
    tops = brands.prefetch_related(Prefetch("items", near()[:2], to_attr="top"))
    assert [ids(brand.top) for brand in tops] == firsts
    assert ids(near(brands[1].items)[:2]) == firsts[1]
    numbered = near().annotate(n=Window(RowNumber(), order_by="price"))
    assert [item.n for item in numbered[:3]] == (PRICES[RANKED[:3]] - 99).tolist()
    both = near()[:2].union(cheap[:3]).order_by("distance")
    assert ids(both) == sorted({*RANKED[:2], *best[:3]}, key=GAPS.__getitem__)
    assert ids((near() & Item.objects.filter(price__lt=500))[:5]) == best[:5]


def test_update_and_delete_touch_only_the_hits():
    assert [near(limit=5).contains(Item(n)) for n in RANKED[4:6]] == [True, False]
    assert near(limit=5).update(price=1) == 5
    assert ranked(Item.objects.filter(price=1)) == RANKED[:5]
    near(max_distance=np.sort(GAPS)[2:4].mean()).delete()
    assert ids(near()[:2]) == RANKED[3:5]
    assert Item.objects.count() == len(ROWS) + 1 - 3
    assert not hasattr(Item.objects, "delete")


def test_another_mixin_keeps_its_own_delete():
    class Soft(QuerySet):
        def delete(self):
            return self.update(price=0)

    for bases in (SearchQuerySet, Soft), (Soft, SearchQuerySet):
        items = type("Both", bases, {})(Item)
        assert (near(items, limit=3).delete(), items.filter(pk=BLANK).delete()) == (3, 1)
    assert set(ids(Item.objects.filter(price=0))) == {*RANKED[:3], BLANK}


def test_an_inherited_field():
    assert ids(near(Gift.objects)[:5]) == [n for n in RANKED if n % 45 == 0][:5]
    assert near(Gift.objects).count() == 20
    dear = Gift.objects.filter(price__gt=500)
    assert ids(near(dear)[:5]) == ranked(dear)[:5]


def test_a_composite_key_several_widths_and_another_name():
    trip = uuid.UUID(int=1)
    Leg.objects.bulk_create(
        Leg(trip=trip, code=str(n), distance=n, embedding=ROWS[n, : 6 if n < 30 else 3])
        for n in range(40)
    )
    found = near(Leg.objects.filter(distance__gt=4), annotation="gap")
    expected = [n for n in RANKED if 4 < n < 30]
    assert ([leg.distance for leg in found[:5]], found.count()) == (expected[:5], 25)
    later = near(Leg.objects.filter(distance__gt=4), annotation="gap", after=found[4])
    assert [leg.distance for leg in later[:5]] == expected[5:10]


@pytest.mark.parametrize(
    "options",
    [
        {"weights": {"a": 3}},
        {"shares": {"a": 9, "b": 1}, "recall": 0.99},
        {"weights": {"a": 3}, "fields": {"a": 2, "b": 4}, "exact": True},
    ],
)
def test_weights_by_field_and_parts(options):
    found = list(Item.objects.nearest("embedding", QUERY, parts=True, **options)[:5])
    assert ids(found) == RANKED[:5]
    terms = (WEIGHTS * (ROWS[RANKED[0]] - QUERY)) ** 2
    assert list(found[0].parts.values()) == pytest.approx([terms[:2].sum(), terms[2:].sum()], 1e-4)


def test_pages_by_the_last_row_and_groups():
    later = near(after=near()[9])
    assert (ids(later[:10]), later.count()) == (RANKED[10:20], len(ROWS) - 10)
    cheap = Item.objects.filter(price__lt=600)
    grouped = near(cheap, group_by="brand")
    assert (ids(grouped[2:6]), grouped.count()) == (in_groups(ranked(cheap), IDS % 30)[2:6], 30)


def test_metric_per_group_and_diversity():
    cheap = Item.objects.filter(price__lt=600)
    manhattan = np.abs((ROWS - QUERY) * WEIGHTS).sum(axis=1)
    assert ids(near(cheap, metric="l1")[:5]) == sorted(ranked(cheap), key=manhattan.__getitem__)[:5]
    expected = in_groups(ranked(cheap), IDS % 30, 3)
    assert ids(near(cheap, group_by="brand", per_group=3)[:7]) == expected[:7]
    expected = diverse(ROWS * WEIGHTS, QUERY * WEIGHTS, ranked(cheap)[:30], 0.5, 6)
    assert ids(near(cheap, diversity=0.5)[:6]) == expected
    assert ids(near(cheap, diversity=0.5, limit=6)[3:]) == expected[3:]


def test_the_count_is_that_of_the_rows_under_any_metric():
    Item.objects.filter(pk=1).update(embedding=[0] * 6)
    for metric in "l2", "l1", "cosine", "ip":
        found = near(Item.objects.filter(pk__lt=5), metric=metric)
        assert found.count() == len(found[:9]) == len(found)


def test_a_space_by_values_or_by_an_object():
    cheap, weights = Item.objects.filter(price__lt=500), {"price": 2}
    some = {"price": 250, "brand": Brand.objects.get(pk=3)}
    for query, values in (Item.objects.get(pk=4), VALUES[4]), (some, {"price": 250, "brand": 3}):
        found = cheap.nearest("alike", query, weights)
        expected = np.sort(FORMULA.distances(values, weights)[ids(cheap)])[:10]
        assert [item.distance for item in found[:10]] == pytest.approx(expected, 1e-4, 1e-5)
        assert found.count() == len(found) == cheap.count()


def test_a_taste_with_two_groups():
    taste = Taste(QUERY.tolist(), WEIGHTS.tolist(), (Taste(ROWS[1].tolist(), [1] * 6),))
    least = np.minimum(GAPS, distances(ROWS, ROWS[1]))
    found = Item.objects.filter(pk__gt=1).nearest("embedding", taste)[:10]
    assert ids(found) == (least[2:].argsort()[:10] + 2).tolist()


def test_text_goes_to_the_words_and_the_model():
    cdr_pg.register_model("by length", lambda texts: [[len(text), 10] for text in texts])
    bodies = ["valve XK-204", "a long story of a pump", "pump", "a spare hose"]
    Page.objects.bulk_create(Page(n, body, [len(body), 10]) for n, body in enumerate(bodies))
    meaning = {"kind": "l2", "of": "body", "model": "by length"}
    migrate(CreateSpace("page", "find", {"body": "text", "meaning": meaning}))
    assert Page.objects.nearest("find", "pump")[0].pk == 2
    assert Page.objects.nearest("find", "XK-204 and 22 letters.", {"meaning": 0})[0].pk == 0
    for _ in range(2):
        assert Page.objects.nearest("find", {"meaning": "XK-204 and 22 letters."})[0].pk == 1


def test_an_object_brings_the_lexemes_of_its_tsvector():
    vectors = [r"'it''s':1 'a\\b':2", "1 2 it s a b", r"'it''s' 'a\\b' more"]
    Page.objects.bulk_create(Page(n, "", None, words) for n, words in enumerate(vectors))
    migrate(CreateSpace("page", "find", {"words": "text"}))
    assert ids(Page.objects.nearest("find", Page.objects.get(pk=0))) == [0, 2, 1]


def test_a_squashed_migration_keeps_every_argument_and_the_order_of_fields():
    operations = [
        Install(native=True),
        CreateSpace("item", "alike", KINDS),
        DropIndex("item", "embedding", fields={"z": 2, "a": 4}, portable=True, concurrently=True),
    ]
    for operation in operations:
        [again] = eval(OperationWriter(operation, indentation=0).serialize()[0])
        assert type(again) is type(operation)
        for name in vars(operation).keys() - {"_constructor_args"}:
            assert repr(getattr(again, name)) == repr(getattr(operation, name))


def test_async_iteration():
    async def run():
        found = near().filter(price__lt=500)
        try:
            return [item.pk async for item in found[:5]], await found.acount(), await found.afirst()
        finally:
            await sync_to_async(connections.close_all)()

    expected = ranked(Item.objects.filter(price__lt=500))
    assert asyncio.run(run()) == (expected[:5], len(expected), Item(expected[0]))


def test_the_operator_uses_an_index_of_the_models_own():
    needs(has_native(connection.connection), "the server lacks cdr_native")
    migrate(Install(native=True))
    index = HnswIndex(name="own", fields=["embedding"], opclasses=["vector_weighted_ops"])
    with connection.schema_editor() as editor:
        editor.add_index(Item, index)
    sql("SET LOCAL enable_sort = off")
    distance = WeightedDistance("embedding", QUERY, WEIGHTS)
    found = Item.objects.annotate(distance=distance).order_by("distance")[:5]
    assert "Index Scan using own" in found.explain()
    assert [item.distance for item in found] == pytest.approx(GAPS[RANKED[:5]], rel=1e-5)
    stored = Subquery(Item.objects.filter(pk=3).values("embedding"))
    plain = Item.objects.annotate(distance=WeightedDistance("embedding", stored, metric="l1"))
    assert plain.get(pk=4).distance == pytest.approx(np.abs(ROWS[3] - ROWS[4]).sum(), rel=1e-5)


def test_dropping_is_reversible():
    operations = DropIndex("item", "embedding", m=8), DropSpace("item", "alike", KINDS)
    migrate(*operations)
    assert sql("TABLE cdr.indexes") == sql("TABLE cdr.spaces") == []
    sql("DELETE FROM shop_gift; DELETE FROM shop_review; SET CONSTRAINTS ALL IMMEDIATE")
    Item.objects.filter(pk__gt=50).delete()
    migrate(*operations, backwards=True)
    assert sql("SELECT m FROM cdr.indexes") == [(8,)]
    [(fields,)] = sql("SELECT fields FROM cdr.spaces")
    assert [field["column"] for field in fields.values()] == ["embedding", "Cost", "brand_id"]


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: near(near()), InvalidInputError, "only once"),
        (lambda: near(Item.objects.all()[:5]), TypeError, "slice"),
        (lambda: near(filter={"price": 1}), TypeError, "'filter'"),
        (lambda: near(limit=0), InvalidInputError, "the limit must be"),
        (lambda: near(after=3), InvalidInputError, "after must be"),
        (lambda: near(recall=7)[0], DataError, "recall must"),
        (lambda: near(diversity=0.5)[5:10][0], InvalidInputError, "give nearest.. a limit"),
        (lambda: near(limit=5).filter(distance__gt=1)[0], InvalidInputError, "cannot depend"),
        (lambda: list(Item.objects.filter(price=1) | near()), NotSupportedError, "merged"),
        (lambda: list(near() | Item.objects.filter(price=1)), NotSupportedError, "merged"),
        (lambda: Item.objects.nearest("embedding", QUERY[:5]), InvalidInputError, "has 5 values"),
        (lambda: Item.objects.nearest("embedding", "red"), InvalidInputError, "takes a vector"),
        (lambda: Item.objects.nearest("embedding", F("x")), InvalidInputError, "not an expression"),
        (lambda: Item.objects.nearest("embedding", Item()), InvalidInputError, 'no "embedding"'),
        (lambda: Item.objects.nearest("alike", Brand())[0], InvalidInputError, "is a Brand"),
        (lambda: Item.objects.nearest("alikes", "red")[0], InvalidInputError, 'space "alikes"'),
        (
            lambda: migrate(CreateIndex("item", "alike", concurrently=True)),
            NotSupportedError,
            "atomic",
        ),
    ],
)
def test_bad_input(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()
