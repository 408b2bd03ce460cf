"""A simulated utility and schools, for the demo, tests and benchmarks."""
