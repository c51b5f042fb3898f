#!/bin/sh
# Adds pgvector, PL/Python with NumPy, cdr_pg and cdr_native to a Debian system with PostgreSQL.
# Usage: install.sh PATH_TO_THE_CHECKOUT POSTGRESQL_MAJOR_VERSION
set -eu

apt-get update
apt-get install -y --no-install-recommends \
    "postgresql-$2-pgvector" "postgresql-plpython3-$2" python3-numpy python3-psycopg python3-tqdm

# The compiler is marked as automatic, so that it leaves again unless something else needs it.
cd "$1"
manual=$(apt-mark showmanual)
apt-get install -y --no-install-recommends gcc libc6-dev make "postgresql-server-dev-$2"
make -C native install clean PG_CONFIG="/usr/lib/postgresql/$2/bin/pg_config" with_llvm=no
apt-mark auto gcc libc6-dev make "postgresql-server-dev-$2" > /dev/null
echo "$manual" | xargs apt-mark manual > /dev/null
apt-get purge -y --auto-remove -o APT::AutoRemove::RecommendsImportant=false -o APT::AutoRemove::SuggestsImportant=false
rm -rf /var/lib/apt/lists/*

python3 -B -m cdr_pg sql --extension "/usr/share/postgresql/$2/extension"
mkdir -p /docker-entrypoint-initdb.d
# The extension's own statement makes the printed install step do nothing; it adds PL/Python.
{
    echo 'CREATE EXTENSION cdr_pg CASCADE; CREATE EXTENSION cdr_native;'
    python3 -B -m cdr_pg sql --plpython
} > /docker-entrypoint-initdb.d/50-cdr-pg.sql
