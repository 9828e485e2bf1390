# Three linked nodes on 127.0.0.1, ports 6379 to 6381. NODE1_PORT, NODE2_PORT and NODE3_PORT move them.

x-node: &node
  build:
    context: .
    args:
      BUILD_IMAGE: ${BUILD_IMAGE:-rust:1-slim-bookworm}
      RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 1m
  healthcheck:
    test: [CMD, zmesh, ping]
    interval: 3s
    timeout: 5s
    start_period: 1m

services:
  node1:
    <<: *node
    command: [/etc/zmesh/node1.conf]
    ports: ["127.0.0.1:${NODE1_PORT:-6379}:6379"]
    volumes: ["node1:/data", "./config/compose:/etc/zmesh:ro"]

  node2:
    <<: *node
    command: [/etc/zmesh/node2.conf]
    ports: ["127.0.0.1:${NODE2_PORT:-6380}:6379"]
    volumes: ["node2:/data", "./config/compose:/etc/zmesh:ro"]

  node3:
    <<: *node
    command: [/etc/zmesh/node3.conf]
    ports: ["127.0.0.1:${NODE3_PORT:-6381}:6379"]
    volumes: ["node3:/data", "./config/compose:/etc/zmesh:ro"]

volumes:
  node1:
  node2:
  node3:
