"""The distribution of the counts that survive a step."""
