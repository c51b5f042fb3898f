from django.db import migrations, models
from pgvector.django import VectorField

from cdr_pg.django import Install


def key():
    return models.BigAutoField(
        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
    )


class Migration(migrations.Migration):
    initial = True
    operations = (
        Install(),
        migrations.CreateModel(
            "Agency",
            [("id", key()), ("name", models.TextField()), ("takes_pets", models.BooleanField())],
        ),
        migrations.CreateModel(
            "Home",
            [
                ("id", key()),
                ("agency", models.ForeignKey("homes.agency", models.CASCADE, related_name="homes")),
                ("city", models.TextField()),
                ("rent", models.IntegerField()),
                ("area", models.FloatField()),
                ("photo", VectorField(dimensions=8, null=True)),
            ],
        ),
    )
