"""Linear filters, the matched (optimum) filter among them, and the choice of their window.

It uses `noise` and what that uses.
"""
