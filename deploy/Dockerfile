# From the top of the checkout: docker build --file deploy/Dockerfile --tag millpond .
# BASE is any image of the Debian family that has, or can install, Python 3.11 or later.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS system
# A new volume takes its owner from the folder that it covers, so Compose's are all made here.
# Python's own images ship the standard library without bytecode, and the daemon's user cannot write any.
RUN set -eu; missing=; \
    command -v git >/dev/null || missing="$missing git"; \
    command -v tini >/dev/null || missing="$missing tini"; \
    python3 -c 'import ensurepip' 2>/dev/null || missing="$missing python3-venv"; \
    if [ -n "$missing" ]; then \
        apt-get update; \
        DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends ca-certificates $missing; \
        rm -rf /var/lib/apt/lists/*; \
    fi; \
    python3 -m compileall -q -x '/(tests?|site-packages)/' \
        "$(python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')"; \
    groupadd --gid 10001 millpond; \
    useradd --uid 10001 --gid millpond --no-log-init --home-dir /var/lib/millpond millpond; \
    install -d -o millpond -g millpond -m 0750 /var/lib/millpond /secrets/cluster /secrets/admin /secrets/database \
        /secrets/authority /secrets/tls /secrets/issued $(seq -f /secrets/issued/router-%g 2) \
        $(seq -f /secrets/issued/node-%g 5)

FROM system AS dependencies
# The pattern makes the folder optional. deploy/images.py fills it, for builds that have no network.
COPY pyproject.toml deploy/image/requirements.py wheel[s] /inputs/
RUN set -eu; cd /inputs; \
    python3 requirements.py pyproject.toml >requirements.txt; \
    if ls ./*.whl >/dev/null 2>&1; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/inputs; fi; \
    python3 -m venv /opt/millpond; \
    /opt/millpond/bin/pip install --quiet --no-cache-dir --requirement requirements.txt

FROM dependencies AS application
COPY . /source
RUN /opt/millpond/bin/pip install --quiet --no-cache-dir --no-index --no-deps --no-build-isolation \
        --root /staged --no-warn-script-location /source \
    && cd /source/deploy/image && install -m 0644 health.py make_secrets.py /staged/opt/millpond

FROM system
COPY --from=dependencies /opt/millpond /opt/millpond
ENV PATH=/opt/millpond/bin:$PATH LANG=C.UTF-8
USER 10001:10001
WORKDIR /var/lib/millpond
EXPOSE 8400 8401 8402 8422
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD ["python3", "/opt/millpond/health.py"]
# Git's children are orphaned when a client hangs up, and something must reap them.
ENTRYPOINT ["tini", "--", "millpond"]
CMD ["--help"]
COPY --from=application /staged/opt/millpond /opt/millpond
