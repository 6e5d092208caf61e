"""Reading a model's data from files, frames and arrays. The entry point is `load.load`."""
