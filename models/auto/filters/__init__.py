"""The bank of filters, and how their forecasts join into one."""
