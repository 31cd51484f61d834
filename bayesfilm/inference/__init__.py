"""The posterior, least squares, sampling and its diagnostics."""
