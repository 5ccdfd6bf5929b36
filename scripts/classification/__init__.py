"""The parts of classifier.py: the images, the networks, their training and their testing."""
