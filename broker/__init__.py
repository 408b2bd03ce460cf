"""An OpenADR 2 and 3 aggregator: one VEN to the utility, the VTN to thousands of schools."""
