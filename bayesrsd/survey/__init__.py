"""What a survey expects, what it found, and whether the two agree. Knows no harmonics."""
