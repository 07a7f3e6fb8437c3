# One image for both servers: its command is `redis`, or `syncer` and that program's arguments.

FROM docker.io/library/rust:1-bookworm AS build
COPY . /source
RUN make -C /source packages

# To use a package that is built already, pass --build-context package=target/dist.
FROM scratch AS package
COPY --from=build /source/target/dist/*.deb /

FROM docker.io/library/debian:bookworm-slim
COPY --from=package /*.deb /tmp/
RUN apt-get update -qq \
 && apt-get install -y -qq --no-install-recommends redis-server ca-certificates tzdata /tmp/*.deb \
 && rm -rf /var/lib/apt/lists/* /tmp/*.deb \
 && useradd --system --uid 6479 --user-group counter \
 && install -d -o counter -g counter /var/lib/counter-redis
COPY syncer/container.sh /usr/local/bin/counter-container

USER 6479:6479
ENV COUNTER_METRICS=0.0.0.0:9464
VOLUME /var/lib/counter-redis
EXPOSE 6479 9464
HEALTHCHECK --interval=5s --timeout=3s --start-period=60s CMD ["counter-container", "health"]
ENTRYPOINT ["counter-container"]
CMD ["syncer", "run"]
