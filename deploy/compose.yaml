# PostgreSQL, two routers and three nodes, or five with `--profile five`. See docs/deploy.md.

x-image: &image ${MILLPOND_IMAGE:-millpond:latest}

x-postgres-image: &postgres-image ${MILLPOND_POSTGRES_IMAGE:-postgres:15-bookworm}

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
  # A node transfers its leaderships, and a router gives requests in flight its shutdown_grace.
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  healthcheck:
    test: [CMD, python3, /opt/millpond/health.py]
    interval: 30s
    timeout: 10s
    start_period: 60s

x-router: &router
  <<: *daemon
  command: [router]
  environment: &router-settings
    PGPASSFILE: /secrets/database/pgpass
    MILLPOND_ROUTER_DATABASE_URL: postgresql://millpond@postgres/millpond
    MILLPOND_ROUTER_ADMIN_TOKEN_FILE: /secrets/admin/token
    MILLPOND_ROUTER_SPOOL_DIR: /var/lib/millpond/spool
    MILLPOND_ROUTER_LISTEN: 0.0.0.0:8400
    # For clients alone, whose port `secrets` keeps on loopback. A certificate turns their TLS on.
    MILLPOND_ROUTER_ALLOW_PLAIN_HTTP: "true"
    MILLPOND_ROUTER_TLS_CERT_FILE: ${MILLPOND_HTTPS_CERT:-}
    MILLPOND_ROUTER_SSH_LISTEN: 0.0.0.0:8422
    MILLPOND_ROUTER_CLUSTER_LISTEN: 0.0.0.0:8402
    MILLPOND_ROUTER_CLUSTER_SECRET_FILE: /secrets/cluster/secret
    MILLPOND_ROUTER_CLUSTER_CA_FILE: /secrets/tls/ca.pem
    MILLPOND_ROUTER_CLUSTER_CERT_FILE: /secrets/tls/daemon.pem
  depends_on:
    postgres: {condition: service_healthy}

x-node-settings: &node-settings
  MILLPOND_NODE_DATA_DIR: /var/lib/millpond/data
  MILLPOND_NODE_LISTEN: 0.0.0.0:8401
  MILLPOND_NODE_ROUTERS: https://router-1:8402, https://router-2:8402
  MILLPOND_NODE_CLUSTER_SECRET_FILE: /secrets/cluster/secret
  MILLPOND_NODE_CLUSTER_CA_FILE: /secrets/tls/ca.pem
  MILLPOND_NODE_CLUSTER_CERT_FILE: /secrets/tls/daemon.pem

x-node: &node
  <<: *daemon
  command: [node]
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
    environment:
      BIND: ${MILLPOND_BIND:-127.0.0.1}
      HTTPS_CERT: ${MILLPOND_HTTPS_CERT:-}
      ALLOW_PLAIN_HTTP: ${MILLPOND_ALLOW_PLAIN_HTTP:-false}
    network_mode: none
    healthcheck: {disable: true}
    volumes:
      - cluster-secret:/secrets/cluster
      - admin-token:/secrets/admin
      - database-password:/secrets/database
      - authority:/secrets/authority
      - router-1-tls:/secrets/issued/router-1
      - router-2-tls:/secrets/issued/router-2
      - node-1-tls:/secrets/issued/node-1
      - node-2-tls:/secrets/issued/node-2
      - node-3-tls:/secrets/issued/node-3
      - node-4-tls:/secrets/issued/node-4
      - node-5-tls:/secrets/issued/node-5

  # Docker gives an empty volume the owner of the folder that it is mounted on. From 18 on the official image
  # has no /var/lib/postgresql/data, so root would own it. Every image has this empty folder of postgres's.
  postgres-volume:
    <<: *confined
    image: *postgres-image
    user: postgres
    entrypoint: ["true"]
    network_mode: none
    volumes:
      - postgres:/run/postgresql

  postgres:
    <<: *confined
    image: *postgres-image
    restart: unless-stopped
    stop_grace_period: 30s
    user: postgres
    # Millpond's group, which may read the password.
    group_add: ["10001"]
    environment:
      # From 18 on the official image has another default, outside the volume.
      PGDATA: /var/lib/postgresql/data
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
      postgres-volume: {condition: service_completed_successfully}

  router-1:
    <<: *router
    ports:
      - ${MILLPOND_BIND:-127.0.0.1}:${MILLPOND_PORT_1:-8400}:8400
      - ${MILLPOND_BIND:-127.0.0.1}:${MILLPOND_SSH_PORT_1:-8422}:8422
    environment:
      <<: *router-settings
      MILLPOND_ROUTER_SSH_URL: ssh://git@${MILLPOND_HOST:-127.0.0.1}:${MILLPOND_SSH_PORT_1:-8422}
      MILLPOND_ROUTER_PUBLIC_PORT: ${MILLPOND_PORT_1:-8400}
    volumes:
      - router-1:/var/lib/millpond
      - router-1-tls:/secrets/tls:ro
      - cluster-secret:/secrets/cluster:ro
      - admin-token:/secrets/admin:ro
      - database-password:/secrets/database:ro

  router-2:
    <<: *router
    ports:
      - ${MILLPOND_BIND:-127.0.0.1}:${MILLPOND_PORT_2:-8410}:8400
      - ${MILLPOND_BIND:-127.0.0.1}:${MILLPOND_SSH_PORT_2:-8432}:8422
    environment:
      <<: *router-settings
      MILLPOND_ROUTER_SSH_URL: ssh://git@${MILLPOND_HOST:-127.0.0.1}:${MILLPOND_SSH_PORT_2:-8432}
      MILLPOND_ROUTER_PUBLIC_PORT: ${MILLPOND_PORT_2:-8410}
    volumes:
      - router-2:/var/lib/millpond
      - router-2-tls:/secrets/tls:ro
      - cluster-secret:/secrets/cluster:ro
      - admin-token:/secrets/admin:ro
      - database-password:/secrets/database:ro

  node-1:
    <<: *node
    hostname: node-1
    environment:
      <<: *node-settings
      MILLPOND_NODE_NAME: node-1
      MILLPOND_NODE_ADVERTISE_URL: https://node-1:8401
    volumes: ["node-1:/var/lib/millpond", "node-1-tls:/secrets/tls:ro", "cluster-secret:/secrets/cluster:ro"]

  node-2:
    <<: *node
    hostname: node-2
    environment:
      <<: *node-settings
      MILLPOND_NODE_NAME: node-2
      MILLPOND_NODE_ADVERTISE_URL: https://node-2:8401
    volumes: ["node-2:/var/lib/millpond", "node-2-tls:/secrets/tls:ro", "cluster-secret:/secrets/cluster:ro"]

  node-3:
    <<: *node
    hostname: node-3
    environment:
      <<: *node-settings
      MILLPOND_NODE_NAME: node-3
      MILLPOND_NODE_ADVERTISE_URL: https://node-3:8401
    volumes: ["node-3:/var/lib/millpond", "node-3-tls:/secrets/tls:ro", "cluster-secret:/secrets/cluster:ro"]

  node-4:
    <<: *node
    profiles: [five]
    hostname: node-4
    environment:
      <<: *node-settings
      MILLPOND_NODE_NAME: node-4
      MILLPOND_NODE_ADVERTISE_URL: https://node-4:8401
    volumes: ["node-4:/var/lib/millpond", "node-4-tls:/secrets/tls:ro", "cluster-secret:/secrets/cluster:ro"]

  node-5:
    <<: *node
    profiles: [five]
    hostname: node-5
    environment:
      <<: *node-settings
      MILLPOND_NODE_NAME: node-5
      MILLPOND_NODE_ADVERTISE_URL: https://node-5:8401
    volumes: ["node-5:/var/lib/millpond", "node-5-tls:/secrets/tls:ro", "cluster-secret:/secrets/cluster:ro"]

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
  authority:
  router-1-tls:
  router-2-tls:
  node-1-tls:
  node-2-tls:
  node-3-tls:
  node-4-tls:
  node-5-tls:
