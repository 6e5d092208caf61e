"""What every wing uses: errors, limits, files, the cache and array types."""
