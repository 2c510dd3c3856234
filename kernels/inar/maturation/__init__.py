"""The law of the counts that survive a step."""
