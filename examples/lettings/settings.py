"""Settings for a trial on your own machine. The database is at DATABASE_URL."""

import os

from psycopg.conninfo import conninfo_to_dict

_options = conninfo_to_dict(os.environ["DATABASE_URL"].replace("+psycopg", ""))
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": _options.pop("dbname"),
        "OPTIONS": _options,
    }
}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
INSTALLED_APPS = ["django.contrib.postgres", "homes"]
ROOT_URLCONF = "homes.views"
ALLOWED_HOSTS = ["localhost", "127.0.0.1"]
SECRET_KEY = "only for this example"
