"""The pipeline from a model to catalogue entries: search, classify, fit, prove, store, compute verdicts.

    search_plan ──► search_jobs ──► hits ──► pipeline ──► certification ──► catalogue
                                     ▲          │
                                     └─ excitation_search

api                   `discover` and `fit_state`
settings, campaigns   their options, from arguments or from a campaign file
run                   the main loop of every search; model_search and tuned_search implement its steps
tuned_members         a pipeline for each exact point that a tuned search finds
context, budget       the state that the tasks of a run share; its deadlines and queue weights
pipeline_jobs         the functions that workers run for the pipeline
results               `Discovery`, `Progress`, and the report of what was searched
migration             the checkpoints of earlier releases
dmrgs_search          `search_states`: DMRG-S alone, with no fit

A function that returns `Task[T]` is a generator for the scheduler in runtime/scheduler.py. Its docstring
describes the value of `yield from` on it.
"""
