"""Newton's method in a hundred digits, for the points at which doubles leave a doubt."""
