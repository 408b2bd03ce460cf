"""The broker as shipped, at national scale and beside openleadr. Run: python -m benchmarks.scale"""
