# From the repository's root: docker build -f deploy/Dockerfile -t oadr-broker:0.2.0 .

FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY broker broker
COPY policies policies
COPY schemas schemas
RUN python -m venv /opt/oadr-broker && /opt/oadr-broker/bin/pip install --no-cache-dir .

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp --shell /usr/sbin/nologin oadr-broker \
    && install -d -o 10001 -g 10001 -m 700 /var/lib/oadr-broker
COPY --from=build /opt/oadr-broker /opt/oadr-broker
# The root file system may be read-only, but /tmp must be writable: the processes share their counters there.
ENV PATH=/opt/oadr-broker/bin:$PATH \
    HOME=/tmp \
    PYTHONUNBUFFERED=1
USER 10001:10001
EXPOSE 8443 8444 9090
ENTRYPOINT ["oadr-broker"]
CMD ["serve", "--config", "/etc/oadr-broker/broker.yaml"]
