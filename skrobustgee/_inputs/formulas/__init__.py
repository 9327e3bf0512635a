"""Formulas are read as text and never run, fitted to X, and stored as plain data."""
