from django.db import models
from pgvector.django import VectorField

from cdr_pg.django import SearchQuerySet


class Agency(models.Model):
    name = models.TextField()
    takes_pets = models.BooleanField()


class Home(models.Model):
    agency = models.ForeignKey(Agency, models.CASCADE, related_name="homes")
    city = models.TextField()
    rent = models.IntegerField()
    area = models.FloatField()
    photo = VectorField(dimensions=8, null=True)

    objects = SearchQuerySet.as_manager()
