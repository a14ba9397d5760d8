# Deployments for a work pool, for those who would rather edit them than run `evagg deploy`. See docs/operations.md.
# The worker needs evagg installed, EVAGG_CONFIG and PJM_API_KEY set, and the store on a disk with file locks.
name: evagg
# Stay in the empty folder that the worker makes for each run. With no step, Prefect would move to the folder
# that this was deployed from, and take a tasks.py there for evagg's.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: .

definitions:
  pool: &pool
    name: evagg

deployments:
  - name: evagg
    entrypoint: flows.ingest.ingest
    work_pool: *pool
    tags: [evagg]
    schedules:
      # Five minutes after the gate, so that it never competes with a bid for PJM's requests.
      - cron: "30 * * * *"
        timezone: UTC

  - name: evagg
    entrypoint: flows.day_ahead.day_ahead
    work_pool: *pool
    tags: [evagg]
    schedules:
      - cron: "0 16 * * *"
        timezone: America/New_York

  - name: evagg
    entrypoint: flows.hourly.hourly
    work_pool: *pool
    tags: [evagg]
    schedules:
      # Minute 60 - gate_minutes - lead_minutes. A local time zone would skip an hour when the clocks go back.
      - cron: "15 * * * *"
        timezone: UTC

  - name: evagg
    entrypoint: flows.watch.watch
    work_pool: *pool
    tags: [evagg]
    # Without it, a backlog would all start at once. So that a restart of the server strands no slot, give that
    # PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE=prefect.server.concurrency.lease_storage.filesystem.
    concurrency_limit: {limit: 2, collision_strategy: CANCEL_NEW}
    schedules:
      - cron: "*/5 * * * *"
        timezone: UTC
