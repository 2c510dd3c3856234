"""The default method as a whole: its history, its reviews of it, and its forecasts."""
