"""The second stage: decide what each column holds."""
