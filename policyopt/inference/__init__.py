"""Statistical inference that fitting, forecasts and re-planning share."""
