"""The form in which a fitted model is pickled, with or without its rows."""
