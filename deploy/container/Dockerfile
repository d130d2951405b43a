# From the repository's root: docker build -f deploy/container/Dockerfile -t loopwright .
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
# --build-arg EXTRAS=cluster adds Dask.
ARG EXTRAS=
COPY . /source
RUN sh /source/deploy/make-wheels.sh /wheels && sh /wheels/install.sh /opt/loopwright

FROM ${BASE}
RUN groupadd --gid 10001 loopwright \
    && useradd --uid 10001 --gid 10001 --no-create-home --shell /usr/sbin/nologin loopwright \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/loopwright /var/cache/loopwright
COPY --from=build /opt/loopwright /opt/loopwright
ENV PATH=/opt/loopwright/bin:$PATH NUMBA_CACHE_DIR=/var/cache/loopwright
USER 10001:10001
VOLUME ["/var/lib/loopwright", "/var/cache/loopwright"]
ENTRYPOINT ["loopwright"]
CMD ["run", "/etc/loopwright/plant.toml"]
