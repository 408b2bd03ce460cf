"""The trial on measured schools: the load is measured, and the response is modelled. Run: python -m benchmarks.trial"""
