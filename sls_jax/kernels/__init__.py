"""The work that grows with the number of points: holding them, summing, scanning and updating."""
