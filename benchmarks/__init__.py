"""Timings and stress runs: ``python -m benchmarks``."""
