# Three sites on one Linux machine, to try a federation. Each is the primary of one domain and a
# backup of the other two. The site a keeps its data in Postgres, and the others in SQLite.

x-tandem: &tandem
  image: tandem
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-site: &site
  <<: *tandem
  restart: unless-stopped
  # Longer than node.drain_timeout.
  stop_grace_period: 30s
  depends_on:
    cards: { condition: service_completed_successfully }

services:
  cards:
    <<: *tandem
    build: { context: ../.., dockerfile: deploy/docker/Dockerfile }
    entrypoint: [sh, /compose/swap-cards, /compose/tandem.toml, /sites, a, b, c]
    volumes:
      - .:/compose:ro
      - a:/sites/a
      - b:/sites/b
      - c:/sites/c
    # A new volume belongs to root until the script hands it over.
    user: root
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    network_mode: none

  a:
    <<: *site
    environment:
      TANDEM_CONFIG: /var/lib/tandem/tandem.toml
      TANDEM_NODE_NAME: a
      TANDEM_STORE_URL: postgres://tandem:${POSTGRES_PASSWORD:?set it to letters and digits}@postgres/tandem
    depends_on:
      cards: { condition: service_completed_successfully }
      postgres: { condition: service_healthy }
    volumes: ["a:/var/lib/tandem"]
    networks: { default: { ipv4_address: 172.28.50.11 } }

  b:
    <<: *site
    environment:
      TANDEM_CONFIG: /var/lib/tandem/tandem.toml
      TANDEM_NODE_NAME: b
    volumes: ["b:/var/lib/tandem"]
    networks: { default: { ipv4_address: 172.28.50.12 } }

  c:
    <<: *site
    environment:
      TANDEM_CONFIG: /var/lib/tandem/tandem.toml
      TANDEM_NODE_NAME: c
    volumes: ["c:/var/lib/tandem"]
    networks: { default: { ipv4_address: 172.28.50.13 } }

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: tandem
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it to letters and digits}
    healthcheck:
      # Over TCP, which stays closed while the database is being made.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, tandem]
      interval: 2s
      retries: 30
    volumes: ["postgres:/var/lib/postgresql/data"]
    networks: { default: { ipv4_address: 172.28.50.20 } }

  prometheus:
    image: prom/prometheus:v2.42.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    networks: { default: { ipv4_address: 172.28.50.21 } }

networks:
  default:
    ipam:
      config: [{ subnet: 172.28.50.0/24 }]

volumes: { a: {}, b: {}, c: {}, postgres: {}, prometheus: {} }
