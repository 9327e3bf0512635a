"""The covariance of a subject's rows, in the forms that its three uses need.

A GEE needs the inverse of a correlation whose parameters are estimated by moments. Those are in
``working/``, behind the interface ``_core.correlation.Correlation``. A likelihood needs the matrix
with its derivatives, which ``structures.py`` gives; ``fitted.py`` then presents the fitted matrix
through the same interface. A forecast needs the covariance at times that no row of the fit has,
which ``kernels.py`` gives for both. ``banded.py`` and ``growth.py`` solve long subjects in linear
time, and the first says how they differ.
"""
