"""The cumulative model of ordered classes."""
