# From the top of the source: docker build -f deploy/docker/Dockerfile -t tandem .

FROM rust:1.94-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock ./
COPY migrations migrations
COPY src src
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 5060 tandem \
    && useradd --uid 5060 --gid 5060 --home-dir /var/lib/tandem tandem \
    && install -d -o tandem -g tandem -m 0700 /var/lib/tandem
COPY --from=build /source/target/release/tandem /usr/bin/tandem
COPY deploy/docker/tandem.toml /etc/tandem/tandem.toml
ENV TANDEM_CONFIG=/etc/tandem/tandem.toml
USER 5060:5060
VOLUME /var/lib/tandem
EXPOSE 5060/udp 5060/tcp 5065/tcp 9060/tcp
HEALTHCHECK --interval=10s --start-period=30s CMD ["curl", "-fsS", "http://127.0.0.1:9060/readyz"]
ENTRYPOINT ["tandem"]
CMD ["serve"]
