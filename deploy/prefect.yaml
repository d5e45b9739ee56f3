# prefect work-pool create noisepipe --type process
# prefect deploy --all --prefect-file deploy/prefect.yaml
name: noisepipe

# The flows are installed with the package, so a worker has nothing to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: /tmp

deployments:
  - name: nightly
    entrypoint: noisepipe.workflow.flows.measure_archive
    work_pool: { name: noisepipe }
    concurrency_limit: 1
    schedules:
      - cron: "0 2 * * *"
    parameters:
      sources: [/data/scenes]
      out: /data/noise
      drift: true
      settings: { scheduler: "tcp://dask-scheduler:8786", settle: 600 }

  - name: on-demand
    entrypoint: noisepipe.workflow.flows.reprocess_archive
    work_pool: { name: noisepipe }
    parameters:
      out: /data/noise
      settings: { scheduler: "tcp://dask-scheduler:8786" }
