# POSTGRES_PASSWORD=… docker compose -f docker/compose.yaml up
services:
  postgres:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password}
    command: postgres -c shared_buffers=512MB -c maintenance_work_mem=1GB
    # A parallel index build takes maintenance_work_mem from /dev/shm.
    shm_size: 2gb
    ports:
      - 127.0.0.1:5432:5432
    volumes:
      - data:/var/lib/postgresql/data
    healthcheck:
      test: pg_isready -h 127.0.0.1 -U postgres
      interval: 2s
      retries: 30

volumes:
  data:
