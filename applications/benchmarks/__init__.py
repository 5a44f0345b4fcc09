"""Benchmarks, which applications/benchmark.py runs."""
