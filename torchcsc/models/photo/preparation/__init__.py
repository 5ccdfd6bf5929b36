"""The steps that prepare photographs for the network. ``restorer.py`` lists them for each model."""
