# The first image needs Rust and a C compiler. The second needs a shell and the same C library.
ARG BUILD_IMAGE=rust:1-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked && mv target/release/zmesh /zmesh && rm -r target

FROM ${RUNTIME_IMAGE}
# A new volume takes its owner from this directory.
RUN install -d -o 10001 -g 10001 /data
COPY --from=build /zmesh /usr/local/bin/zmesh
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /data
VOLUME /data
# The hyphen lets it start where there is no IPv6.
ENV ZMESH_BIND="* -::*" ZMESH_DIR=/data
EXPOSE 6379
HEALTHCHECK --interval=10s --timeout=5s --start-period=1m CMD ["zmesh", "ping"]
ENTRYPOINT ["zmesh"]
