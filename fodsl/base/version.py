"""The release. Workers of a cluster must have the same one."""

VERSION = "0.1.0"
