# A Redis for counters, a syncer and a sample database, to try things on one machine.
# The passwords are samples too: only this machine can connect.
services:
  redis:
    build: .
    image: redis-counter
    pull_policy: build
    command: redis
    environment:
      COUNTER_REDIS_PASSWORD: sample
    ports: ["127.0.0.1:6479:6479"]
    volumes: ["counters:/var/lib/counter-redis"]
    restart: unless-stopped

  syncer:
    image: redis-counter
    pull_policy: never
    command: syncer run
    environment:
      COUNTER_REDIS: redis://:sample@redis:6479
      COUNTER_DATABASE: postgres://site:sample@database:5432/site
      COUNTER_COUNTERS: posts.likes,posts.views
    ports: ["127.0.0.1:9464:9464"]
    depends_on:
      redis: { condition: service_healthy }
      database: { condition: service_healthy }
    # Its last flush may take 20 seconds.
    stop_grace_period: 30s
    restart: unless-stopped

  database:
    image: docker.io/library/postgres:18
    environment:
      POSTGRES_USER: site
      POSTGRES_PASSWORD: sample
    ports: ["127.0.0.1:5479:5432"]
    volumes:
      - database:/var/lib/postgresql
      - ./docs/examples/sample.sql:/docker-entrypoint-initdb.d/sample.sql:ro
    healthcheck:
      # Over TCP, as the server takes only its socket until the sample is loaded.
      test: pg_isready --host 127.0.0.1 --username site
      interval: 2s
      retries: 30

volumes:
  counters:
  database:
