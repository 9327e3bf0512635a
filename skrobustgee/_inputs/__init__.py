"""What users pass (tables, ids, times and parameters), checked and turned into arrays."""
