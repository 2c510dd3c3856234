"""The third stage: put the times on a regular calendar."""
