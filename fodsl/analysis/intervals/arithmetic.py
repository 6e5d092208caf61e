from fodsl.language.functions.intervals.arithmetic import accumulate, total

__all__ = ["accumulate", "total"]
