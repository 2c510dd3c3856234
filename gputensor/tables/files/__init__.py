"""The first stage: open a file or a data frame as a table."""
