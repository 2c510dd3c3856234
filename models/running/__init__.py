"""How a fit runs: its options, processes, memory and progress."""
