"""From a chain file and settings to a checked chain: YAML, validation, inputs and the plugin registry.

It uses `model`.
"""
