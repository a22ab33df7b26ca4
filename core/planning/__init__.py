"""From a chain to a graph of products, and the phases in which they are made. No sample is read here.

It uses `model` and `config`.
"""
