from fodsl.language.functions.intervals.interval import EPS, Interval, Truth, enclose, hull, narrowed

__all__ = ["EPS", "Interval", "Truth", "enclose", "hull", "narrowed"]
