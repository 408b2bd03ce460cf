"""The VEN that the utility sees, one module per service."""
