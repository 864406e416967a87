# Two serverless jobs for a Databricks Asset Bundle. See docs/platforms/databricks.md.
# Each entry of base_parameters sets the notebook's widget of that name.
resources:
  jobs:
    bipclust_design:
      name: bipclust design
      max_concurrent_runs: 1
      tasks:
        - task_key: design
          # A retry is safe: the notebook never replaces an assignment.
          max_retries: 1
          notebook_task:
            notebook_path: ../notebooks/quick_start.py
            base_parameters:
              edges: table:main.shop.orders
              clusters: "50"
              seed: "1"
              assignment: main.experiments.ranking_assignment
              out: /Volumes/main/experiments/bipclust/ranking
              scratch: /Volumes/main/experiments/bipclust/scratch

    bipclust_analysis:
      name: bipclust analysis
      max_concurrent_runs: 1
      schedule:
        quartz_cron_expression: 0 0 5 * * ?
        timezone_id: UTC
        pause_status: PAUSED
      tasks:
        - task_key: analyze
          max_retries: 1
          notebook_task:
            notebook_path: ../notebooks/reading_an_analysis.py
            base_parameters:
              assignment: /Volumes/main/experiments/bipclust/ranking
              outcomes: table:main.experiments.ranking_outcomes
              edges: table:main.shop.orders
              metric: spend
              covariate: ""
              missing: zero
              results: main.experiments.ranking_results
              scratch: /Volumes/main/experiments/bipclust/scratch
