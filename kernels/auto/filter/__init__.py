"""A bank of robust level, slope and transient filters, which keep their own records."""
