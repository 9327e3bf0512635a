"""The GEE on the Wilcoxon scores of the residuals."""
