"""Requests as `data` statements make them, without the parser."""

from fodsl.base.errors import Source, Span
from fodsl.language.data.request import DataRequest, Wanted

SPAN = Span(Source("model.fo", "data ..."), 0, 4)


def column(name, key=None):
    return Wanted(name, 1, SPAN, column=key)


def matrix(name):
    return Wanted(name, 2, SPAN)


def rest(name):
    return Wanted(name, 2, SPAN, rest=True)


def statement(*wanted, path=None):
    return DataRequest(tuple(column(each) if isinstance(each, str) else each for each in wanted), path, SPAN)


def lists(loaded):
    return {
        name: (each.toarray() if hasattr(each, "toarray") else each).tolist() for name, each in loaded.arrays.items()
    }
