"""Django, set up for the tests of its adapter, which point it at their own database."""

from contextlib import contextmanager

import django
from django.apps import AppConfig
from django.conf import settings
from django.contrib.postgres.search import SearchVectorField
from django.db import connections, models
from pgvector.django import VectorField
from psycopg.conninfo import conninfo_to_dict

from cdr_pg.django import SearchQuerySet
from tests import adapters

shop = AppConfig("tests.adapters", adapters)
shop.label = "shop"
settings.configure(
    INSTALLED_APPS=[shop],
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "NAME": "unset"}},
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
)
django.setup()


@contextmanager
def connected_to(dsn):
    connection, options = connections["default"], conninfo_to_dict(dsn)
    before = dict(connection.settings_dict)
    connection.close()
    connection.settings_dict.update(NAME=options.pop("dbname"), OPTIONS=options)
    try:
        yield connection
    finally:
        connection.close()
        connection.settings_dict.update(before)


class Searched(models.Model):
    objects = SearchQuerySet.as_manager()

    class Meta:
        abstract = True
        app_label = "shop"


class Brand(Searched):
    name = models.TextField()


class Item(Searched):
    brand = models.ForeignKey(Brand, models.CASCADE, related_name="items")
    name = models.TextField()
    price = models.IntegerField(db_column="Cost")
    extra = models.JSONField(default=dict)
    embedding = VectorField(dimensions=6, null=True)

    class Meta(Searched.Meta):
        db_table = "Shop's items"
        ordering = ("-price",)


class Gift(Item):
    class Meta:
        app_label = "shop"


class Review(Searched):
    item = models.ForeignKey(Item, models.CASCADE, related_name="reviews")
    stars = models.IntegerField()


class Leg(Searched):
    pk = models.CompositePrimaryKey("trip", "code")
    trip = models.UUIDField()
    code = models.CharField(max_length=9)
    distance = models.IntegerField()
    embedding = VectorField()


class Page(Searched):
    body = models.TextField()
    meaning = VectorField(dimensions=2, null=True)
    words = SearchVectorField(null=True)


MODELS = Brand, Item, Gift, Review, Leg, Page
