"""An objective that is a sum over the rows of several files, each of which stays where it was loaded."""
