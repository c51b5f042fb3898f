# Build from the repository's root: docker build -f docker/Dockerfile .
ARG POSTGRES=17
FROM postgres:${POSTGRES}-trixie

COPY cdr_pg /opt/cdr-pg/cdr_pg
COPY native /opt/cdr-pg/native
COPY sql /opt/cdr-pg/sql
COPY migrations /opt/cdr-pg/migrations
COPY docker/install.sh /opt/cdr-pg/
RUN /opt/cdr-pg/install.sh /opt/cdr-pg "$PG_MAJOR"
