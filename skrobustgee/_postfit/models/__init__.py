"""The fitted models: the objects that tables, forecasts and displays read."""
