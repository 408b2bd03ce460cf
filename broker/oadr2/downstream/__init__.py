"""The VTN that the schools see, one module per service."""
