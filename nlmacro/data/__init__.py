"""Reading, periods, transforms and validation: everything that happens in pandas."""
