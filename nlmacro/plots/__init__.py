"""The shared style of figures, and the charts that several results use."""
