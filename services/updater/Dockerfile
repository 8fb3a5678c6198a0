# From the root of a clone: docker build --file services/updater/Dockerfile --tag streamdeen .
FROM python:3.11-slim AS build
WORKDIR /source
COPY README.md constraints.txt pyproject.toml ./
COPY streamdeen streamdeen
RUN python -m venv /opt/streamdeen \
    && /opt/streamdeen/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
# A new Docker volume takes its owner from the directory that it is mounted on.
RUN groupadd --gid 10001 streamdeen \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /tmp streamdeen \
    && install --directory --owner 10001 --group 10001 /var/lib/streamdeen /var/cache/streamdeen
COPY --from=build /opt/streamdeen /opt/streamdeen
COPY services/updater/settings.toml /etc/streamdeen/settings.toml
ENV PATH=/opt/streamdeen/bin:$PATH
ENV STREAMDEEN_METRICS_HOST=0.0.0.0
ENV XDG_CACHE_HOME=/var/cache/streamdeen
USER 10001:10001
EXPOSE 9108
ENTRYPOINT ["streamdeen"]
CMD ["serve", "--config", "/etc/streamdeen/settings.toml"]
