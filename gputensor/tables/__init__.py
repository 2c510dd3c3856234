"""Tables in and out: files and data frames, their calendars, and the arrays that they hold."""
