"""The mixed model for repeated measures, fitted by likelihood."""
