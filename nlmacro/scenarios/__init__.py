"""Forecasts and scenarios. One goes from `Scenario` to `Constraints`, to paths, to `Forecast`."""
