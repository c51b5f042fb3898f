#!/bin/sh
# Adds pgvector, PL/Python with NumPy, and cdr_pg to a Debian system with PostgreSQL and cdr_native.
# Usage: install.sh PATH_TO_THE_CHECKOUT POSTGRESQL_MAJOR_VERSION
set -eu

apt-get update
apt-get install -y --no-install-recommends \
    "postgresql-$2-pgvector" "postgresql-plpython3-$2" python3-numpy python3-psycopg python3-tqdm
rm -rf /var/lib/apt/lists/*

cd "$1"
python3 -B -m cdr_pg sql --extension "/usr/share/postgresql/$2/extension"
mkdir -p /docker-entrypoint-initdb.d
# The extension's own statement makes the printed install step do nothing; it adds PL/Python.
{
    echo 'CREATE EXTENSION cdr_pg CASCADE; CREATE EXTENSION cdr_native;'
    python3 -B -m cdr_pg sql --plpython
} > /docker-entrypoint-initdb.d/50-cdr-pg.sql
