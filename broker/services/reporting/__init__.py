"""Reports to the utility: which are wanted, when each is due and what it says. A protocol writes and sends them."""
