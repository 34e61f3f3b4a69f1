"""Benchmarks of a requestor and its workers, as processes on one Linux machine."""
