"""From a meter's readings to a school's load, and from there to sums and reports."""
