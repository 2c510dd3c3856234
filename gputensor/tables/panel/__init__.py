"""The last stage: lay the rows out as [series, time] arrays."""
