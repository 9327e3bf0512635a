"""Coefficients, tests and the summary, of one fit or of several."""
