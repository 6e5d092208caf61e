"""Adds a proof, or the reason why there is none, to the check of a point."""

from dataclasses import replace

import numpy as np

from fodsl.analysis.certify.certify import NotProved, certify
from fodsl.base.arrays import Vector
from fodsl.language.functions.intervals.interval import Interval
from fodsl.language.model.binding import Binding
from fodsl.run.points import Fixed, hold_fixed
from fodsl.run.result import PointCheck


def certified_check(check: PointCheck, binding: Binding, x: Vector, fix: Fixed = None) -> PointCheck:
    def precise(box: Interval) -> Interval | None:
        from fodsl.analysis.stationary.precise import precise_gradient

        return precise_gradient(binding, box)

    try:
        if any(not each.bound for each in binding.model.constraints):
            raise NotProved("proofs by intervals don't cover general constraints (subject to)")
        if check.verdict == "not_stationary":
            raise NotProved("the point is not stationary")
        proof = certify(binding, x, *hold_fixed(binding, x, fix or {}), precise)
        if check.verdict != "degenerate" and not proof.verdict.endswith(check.verdict):
            raise NotProved(f"the stationary point that is close by is a {proof.verdict.replace('_', ' ')}")
    except NotProved as failure:
        return replace(check, certified=False, certificate=str(failure))
    lo, hi = binding.unpack(proof.lo), binding.unpack(proof.hi)
    return replace(
        check,
        verdict=proof.verdict,
        certified=True,
        enclosure={name: [np.asarray(lo[name]).tolist(), np.asarray(hi[name]).tolist()] for name in lo},
        certificate="the enclosure holds exactly one stationary point, and it is of this kind",
        success=proof.verdict.endswith("maximum" if binding.model.maximize else "minimum"),
    )
