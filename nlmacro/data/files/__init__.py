"""From a file to series: its cells, then its layout, then its dates and numbers."""
