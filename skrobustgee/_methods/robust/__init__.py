"""What the robust regressions share: their result, their flags and their weights."""
