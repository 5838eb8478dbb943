"""Newton's method, which solves for the masses on a small working set of points."""
