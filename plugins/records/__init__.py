"""Triggered records, each fitted whole: their noise, template, least-squares fit and flags.

It uses `dsp`, `report`, `detector` and `pulse`.
"""
