"""Solves that are spread over starts, groups, cores or a cluster."""
