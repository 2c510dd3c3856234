"""What a fit predicts: joint paths, and closed-form distributions."""
