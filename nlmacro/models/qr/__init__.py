"""The big-data quantile regression of Prüser and Huber."""
