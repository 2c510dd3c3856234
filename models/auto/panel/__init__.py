"""The default method as a whole: its history, its refits of it, and its forecasts."""
