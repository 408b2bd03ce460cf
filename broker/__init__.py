"""An OpenADR 2 and 3 aggregator: one VEN to the utility, the VTN to thousands of schools."""

__version__ = "0.2.0"
