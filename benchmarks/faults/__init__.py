"""Real broker and Valkey processes on loopback, put through faults and limits. Run: python -m benchmarks.faults"""
