# From the repository's root: docker build -f deploy/Dockerfile -t shiftwatch .
FROM python:3.12-slim AS build
RUN python -m venv /opt/shiftwatch
COPY pyproject.toml README.md /source/
COPY api /source/api
COPY core /source/core
COPY connectors /source/connectors
COPY monitor /source/monitor
RUN /opt/shiftwatch/bin/pip install --no-cache-dir '/source[registry]'

FROM python:3.12-slim
COPY --from=build /opt/shiftwatch /opt/shiftwatch
# Kernels are cached per processor. A generic one lets the cache serve on any host. It need not stay writable.
ENV PATH=/opt/shiftwatch/bin:$PATH NUMBA_CACHE_DIR=/var/cache/shiftwatch NUMBA_CPU_NAME=generic
# With one heap, each thread can use what another has freed.
ENV MALLOC_ARENA_MAX=1
RUN useradd --uid 10001 --create-home shiftwatch && install -d -o shiftwatch /var/cache/shiftwatch
USER 10001
WORKDIR /home/shiftwatch
RUN shiftwatch compile
EXPOSE 8750
ENTRYPOINT ["shiftwatch"]
CMD ["--help"]
