# From the repository's root: docker build -f deploy/Dockerfile -t fleetreserve .
FROM python:3.11-slim-bookworm AS build
# What pip installs, since the project is on no package index.
ARG PACKAGE=.
# For telecontrol by IEC 104. To leave it out: --build-arg EXTRAS=
ARG EXTRAS="[iec104]"
WORKDIR /src
# .dockerignore lets only the package through.
COPY . .
RUN python -m venv /opt/fleetreserve \
 && /opt/fleetreserve/bin/pip install --no-cache-dir --constraint constraints.txt "${PACKAGE}${EXTRAS}"

FROM python:3.11-slim-bookworm
RUN groupadd --gid 10001 fleetreserve \
 && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /var/lib/fleetreserve \
        --shell /usr/sbin/nologin fleetreserve \
 && install -d -o 10001 -g 10001 -m 700 /var/lib/fleetreserve
COPY --from=build /opt/fleetreserve /opt/fleetreserve
ENV PATH=/opt/fleetreserve/bin:$PATH PYTHONUNBUFFERED=1
# A number, so that an orchestrator can verify that it is not root.
USER 10001:10001
WORKDIR /var/lib/fleetreserve
VOLUME /var/lib/fleetreserve
EXPOSE 8080 9000
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8080); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["fleetreserve"]
CMD ["run", "/etc/fleetreserve/fleet.toml"]
