"""How a fit runs: its processes, chunks, memory and progress."""
