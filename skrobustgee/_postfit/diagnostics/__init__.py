"""Which rows and clusters stand out, and how much they move the fit."""
