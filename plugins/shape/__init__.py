"""The shape indicator, and the cut on it.

It uses `efficiency` and what that uses.
"""
