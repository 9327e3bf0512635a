"""The outlier detector. ``detector.detect_outliers`` is its entry point.

cells.py      stage 1: each numeric column of X
subjects.py   stage 2: each subject's level
rows.py       stage 3: each response, under the growth model of growth_model.py
mixture.py    the error mixture that all three stages fit
lts.py        least trimmed squares, the start of stages 2 and 3
result.py     the result
"""
