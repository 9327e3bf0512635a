"""The resistant GEE, with Mallows weights for covariates and Huber weights for residuals."""
