"""The lines of a report that follow from convexity and the constants."""

from fodsl.report.numbers import counted
from fodsl.solvers.driver.theory import REDUCTION, Theory


def theory_rows(theory: Theory) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    if theory.condition_number is not None:
        rows.append(("condition number", f"at most L/μ = {theory.condition_number:.4g}"))
    if theory.gap is not None:
        rows.append(("gap to optimum", f"at most {theory.gap:.2g} by strong convexity, rounding aside"))
    if (promise := theory.guarantee) and theory.iterations:
        count = counted(theory.iterations, "iteration")
        caveat = f", {promise.caveat}" if promise.caveat else ""
        rows.append(
            ("theory promises", f"{REDUCTION:g} of the first gap within {count}{caveat}\ngap ≤ {promise.formula}")
        )
    return rows
