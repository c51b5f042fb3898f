# A coordinator and two workers, for trying things out. Then run `cdr-pg install` on port 5432.
# POSTGRES_PASSWORD=… docker compose -f docker/compose.citus.yaml up
x-node: &node
  build:
    dockerfile_inline: |
      FROM citusdata/citus:14.0
      RUN apt-get update \
          && apt-get install -y --no-install-recommends postgresql-$$PG_MAJOR-pgvector \
          && rm -rf /var/lib/apt/lists/*
  environment: &login
    POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password}
    # The nodes use this to reach each other.
    PGPASSWORD: ${POSTGRES_PASSWORD}
  command: postgres -c wal_level=logical -c citus.enable_statistics_collection=off
  shm_size: 1gb
  healthcheck:
    test: pg_isready -h 127.0.0.1 -U postgres
    interval: 2s
    retries: 30

services:
  coordinator:
    <<: *node
    ports:
      - 127.0.0.1:5432:5432
  worker1: *node
  worker2: *node

  register:
    image: postgres:17-trixie
    environment: *login
    depends_on:
      coordinator: { condition: service_healthy }
      worker1: { condition: service_healthy }
      worker2: { condition: service_healthy }
    command:
      - psql
      - --host=coordinator
      - --username=postgres
      - --set=ON_ERROR_STOP=1
      - --command=SELECT citus_set_coordinator_host('coordinator', 5432)
      - --command=SELECT citus_add_node('worker1', 5432), citus_add_node('worker2', 5432)
