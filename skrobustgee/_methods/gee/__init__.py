"""The classical GEE, and what any regression adds to it: dropout, dispersion and theta."""
