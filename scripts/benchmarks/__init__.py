"""The parts of scripts/benchmark.py: problems, peers, measurements, and one module a section."""
