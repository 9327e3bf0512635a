"""The method of IRLTSGEERegressor: trimming, then the mixture, then the classical fit."""
