"""Readers and the ROOT writer."""
