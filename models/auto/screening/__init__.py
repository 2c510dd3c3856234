"""What is found in the counts before they are modelled: running totals, stops and launches."""
