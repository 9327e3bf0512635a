"""Predictions for new rows, forecasts of known subjects, and checks of new values."""
