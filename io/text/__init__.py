"""Text tables, as oscilloscopes and spreadsheets save them.

It uses `runs`.
"""
