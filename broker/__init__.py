"""An OpenADR 2.0b aggregator: one VEN to the utility, the VTN to thousands of schools."""
