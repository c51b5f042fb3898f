# Build from the repository's root: docker build -f docker/Dockerfile .
ARG POSTGRES=17

FROM postgres:${POSTGRES}-trixie AS native
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev make "postgresql-server-dev-$PG_MAJOR"
COPY native /native
RUN make -C /native install DESTDIR=/built

FROM postgres:${POSTGRES}-trixie
COPY --from=native /built /
COPY cdr_pg /opt/cdr-pg/cdr_pg
COPY sql /opt/cdr-pg/sql
COPY migrations /opt/cdr-pg/migrations
COPY docker/install.sh /opt/cdr-pg/
RUN /opt/cdr-pg/install.sh /opt/cdr-pg "$PG_MAJOR"
