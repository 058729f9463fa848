"""What a study can ask. Making an analysis checks it; `run` gives its part of the report."""
