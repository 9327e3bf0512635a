"""The covariance of the coefficients, and the tests and intervals that follow from it."""
