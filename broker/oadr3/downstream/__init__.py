"""The OpenADR 3 VTN that schools speak to."""
