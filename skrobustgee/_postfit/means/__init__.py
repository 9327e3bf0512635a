"""Marginal means, their contrasts, and average marginal effects."""
