"""Does the work of a plan: tasks, the store of finished jobs, the local pool and Dask.

It uses `model`, `config` and `planning`.
"""
