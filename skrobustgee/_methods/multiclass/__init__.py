"""What the nominal and the ordinal model share: the likelihood and the GEE of classes."""
