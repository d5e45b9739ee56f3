# From the repository's root: docker build -f deploy/Dockerfile -t noisepipe .
FROM python:3.11-slim

# rasterio's wheel needs expat, and LibRaw needs OpenMP.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 libgomp1 \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/noisepipe
COPY pyproject.toml requirements.lock README.md ./
COPY noisepipe noisepipe
RUN pip install --no-cache-dir -c requirements.lock '.[all]' && rm -r noisepipe
COPY flows flows
COPY deploy/prefect.yaml ./

# Dask's Kubernetes operator starts its scheduler by a name that Dask no longer installs.
RUN printf '#!/bin/sh\nexec dask scheduler "$@"\n' > /usr/local/bin/dask-scheduler \
    && chmod +x /usr/local/bin/dask-scheduler

RUN useradd --create-home --uid 1000 noisepipe \
    && install -d -o noisepipe /data/noise /home/noisepipe/.prefect
USER noisepipe
ENV DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/home/noisepipe/.prefect/ui \
    NUMBA_CACHE_DIR=/home/noisepipe/.cache/numba
CMD ["noisepipe", "--help"]
