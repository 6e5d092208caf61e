"""What kind of point this is: stationary or not, and a minimum or not."""
