"""What users hold: fits, forecasts and responses, with their labels and units."""
