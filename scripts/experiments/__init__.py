"""The parts of scripts/paper.py: two experiments, two baselines, the figures and the tables."""
