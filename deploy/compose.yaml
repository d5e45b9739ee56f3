# ARCHIVE=/path/to/images docker compose -f deploy/compose.yaml up --build
# Neither server asks for a password, so their ports are published on loopback alone.

x-service: &service
  image: noisepipe
  build: { context: .., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  init: true
  environment:
    PREFECT_API_URL: http://prefect-server:4200/api
    PREFECT_UI_API_URL: http://127.0.0.1:4200/api
  volumes:
    - ${ARCHIVE:-./archive}:/data/scenes:ro
    - workspace:/data/noise

services:
  prefect-server:
    <<: *service
    command: prefect server start --host 0.0.0.0
    ports: ["127.0.0.1:4200:4200"]
    volumes: ["prefect:/home/noisepipe/.prefect"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 5s
      retries: 30

  prefect-worker:
    <<: *service
    command: >-
      sh -c "prefect work-pool create noisepipe --type process --overwrite
      && prefect --no-prompt deploy --all
      && exec prefect worker start --pool noisepipe"
    depends_on:
      prefect-server: { condition: service_healthy }
      dask-scheduler: { condition: service_started }

  dask-scheduler:
    <<: *service
    command: dask scheduler --host 0.0.0.0
    ports: ["127.0.0.1:8786:8786", "127.0.0.1:8787:8787"]

  dask-worker:
    <<: *service
    command: dask worker tcp://dask-scheduler:8786 --nthreads 2
    deploy: { replicas: 2 }
    depends_on: [dask-scheduler]

volumes:
  prefect:
  workspace:
