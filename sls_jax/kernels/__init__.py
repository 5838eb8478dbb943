"""Work over many points: how they are held, summed, scanned and stepped."""
