"""The HTML report of a run, and pictures of a stretch of a stream. Matplotlib is imported on first use."""
