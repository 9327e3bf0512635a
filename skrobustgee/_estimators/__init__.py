"""The scikit-learn estimators: each is a docstring, a constructor and the method that it names."""
