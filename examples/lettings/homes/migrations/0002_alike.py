from django.db import migrations

from cdr_pg.django import CreateIndex, CreateSpace


class Migration(migrations.Migration):
    dependencies = (("homes", "0001_initial"),)
    operations = (
        CreateSpace("home", "alike", {"rent": "log", "area": "number", "photo": "cosine"}),
        CreateIndex("home", "alike"),
    )
