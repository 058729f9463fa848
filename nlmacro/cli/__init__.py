"""The command line and its HTML report."""
