# Varnish with evictd. Build it from the top of the source tree; docs/containers.md has the arguments.
#   docker build -f integration/containers/varnish.Containerfile -t evictd-varnish .
ARG BASE=varnish:8.0
ARG RUST=rust:slim

FROM $RUST AS rust

# Built in the base itself, against its very proxy and C library.
FROM $BASE AS build
RUN id -u >/tmp/base-user
USER root
RUN apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
    build-essential ca-certificates libclang-dev pkg-config python3
COPY . /src
ARG PROFILE=release
RUN --mount=type=bind,from=rust,source=/usr/local,target=/rust --mount=type=cache,id=evictd,sharing=locked,target=/cache \
    /src/integration/containers/build varnish

# The base's user, ports and stop signal stay.
FROM $BASE
COPY --from=build /out /
ENV STATE_DIRECTORY=/var/lib/evictd EVICTD_SOCKET=/dev/shm/evictd/evictd.sock
VOLUME /var/lib/evictd
ENTRYPOINT ["evictd", "run", "--", "start-proxy", "varnish"]
CMD []
