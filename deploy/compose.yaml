# PostgreSQL, two routers and three nodes, or five with `--profile five`. See docs/deploy.md.

x-image: &image ${MILLPOND_IMAGE:-millpond:latest}

x-confined: &confined
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 20m, max-file: "5"}

x-daemon: &daemon
  <<: *confined
  image: *image
  restart: unless-stopped
  # A node hands over what it leads, and a router gives requests in flight its shutdown_grace.
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  healthcheck:
    test: [CMD, python3, /opt/millpond/health.py]
    interval: 5s
    timeout: 10s
    start_period: 60s
  # Daemons read a file, and making it here keeps the whole cluster in this one.
  entrypoint:
    - tini
    - --
    - sh
    - -ec
    - |
      printf %s "$$SETTINGS" | sed "s/@NAME@/$$(uname -n)/g" >/tmp/millpond.toml
      exec millpond "$$0" --config /tmp/millpond.toml

x-router: &router
  <<: *daemon
  command: [router]
  environment:
    PGPASSFILE: /secrets/database/pgpass
    SETTINGS: |
      listen = "0.0.0.0:8400"
      database_url = "postgresql://millpond@postgres/millpond"
      cluster_secret_file = "/secrets/cluster/secret"
      admin_token_file = "/secrets/admin/token"
      spool_dir = "/var/lib/millpond/spool"
  depends_on:
    postgres: {condition: service_healthy}

x-node: &node
  <<: *daemon
  command: [node]
  environment:
    SETTINGS: |
      name = "@NAME@"
      listen = "0.0.0.0:8401"
      advertise_url = "http://@NAME@:8401"
      routers = ["http://router-1:8400", "http://router-2:8400"]
      cluster_secret_file = "/secrets/cluster/secret"
      data_dir = "/var/lib/millpond/data"
  depends_on:
    secrets: {condition: service_completed_successfully}

services:
  secrets:
    <<: *confined
    image: *image
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    entrypoint: [python3, /opt/millpond/make_secrets.py]
    network_mode: none
    healthcheck: {disable: true}
    volumes:
      - cluster-secret:/secrets/cluster
      - admin-token:/secrets/admin
      - database-password:/secrets/database

  postgres:
    <<: *confined
    image: ${MILLPOND_POSTGRES_IMAGE:-postgres:15-bookworm}
    restart: unless-stopped
    stop_grace_period: 30s
    user: postgres
    # Millpond's group, which may read the password.
    group_add: ["10001"]
    environment:
      POSTGRES_USER: millpond
      POSTGRES_DB: millpond
      POSTGRES_PASSWORD_FILE: /secrets/database/password
    healthcheck:
      # Over TCP, because the official image serves its socket while it is still making the database.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, millpond]
      interval: 3s
      timeout: 10s
      start_period: 60s
    volumes:
      - postgres:/var/lib/postgresql/data
      - database-password:/secrets/database:ro
    depends_on:
      secrets: {condition: service_completed_successfully}

  router-1:
    <<: *router
    ports: ["${MILLPOND_BIND:-127.0.0.1}:${MILLPOND_PORT_1:-8400}:8400"]
    volumes:
      - router-1:/var/lib/millpond
      - cluster-secret:/secrets/cluster:ro
      - admin-token:/secrets/admin:ro
      - database-password:/secrets/database:ro

  router-2:
    <<: *router
    ports: ["${MILLPOND_BIND:-127.0.0.1}:${MILLPOND_PORT_2:-8410}:8400"]
    volumes:
      - router-2:/var/lib/millpond
      - cluster-secret:/secrets/cluster:ro
      - admin-token:/secrets/admin:ro
      - database-password:/secrets/database:ro

  node-1:
    <<: *node
    hostname: node-1
    volumes: ["node-1:/var/lib/millpond", "cluster-secret:/secrets/cluster:ro"]

  node-2:
    <<: *node
    hostname: node-2
    volumes: ["node-2:/var/lib/millpond", "cluster-secret:/secrets/cluster:ro"]

  node-3:
    <<: *node
    hostname: node-3
    volumes: ["node-3:/var/lib/millpond", "cluster-secret:/secrets/cluster:ro"]

  node-4:
    <<: *node
    profiles: [five]
    hostname: node-4
    volumes: ["node-4:/var/lib/millpond", "cluster-secret:/secrets/cluster:ro"]

  node-5:
    <<: *node
    profiles: [five]
    hostname: node-5
    volumes: ["node-5:/var/lib/millpond", "cluster-secret:/secrets/cluster:ro"]

volumes:
  cluster-secret:
  admin-token:
  database-password:
  postgres:
  router-1:
  router-2:
  node-1:
  node-2:
  node-3:
  node-4:
  node-5:
