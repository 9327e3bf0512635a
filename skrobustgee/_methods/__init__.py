"""A folder for each method, from the problem that it poses to its result."""
