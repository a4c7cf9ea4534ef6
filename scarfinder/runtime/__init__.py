"""Job execution with checkpoints and deadlines. This subpackage contains no physics.

process, workers, cluster   where jobs run: local processes, an executor, or a Dask cluster
journal                     the checkpoint of finished jobs
jobs                        `JobRunner`, which submits, records and cancels every job
scheduler                   multi-step tasks that share the workers by weight
"""
