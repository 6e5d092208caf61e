"""Methods, their driver and the check of a point. They see numbers only."""
