"""`solve_many`, here or on a cluster. There each task is a `solve_many` of some of the data sets."""

import time
from functools import partial

from numpy.typing import ArrayLike

from fodsl.base.errors import Error
from fodsl.run.instance import Instance
from fodsl.run.parallel.many import Results
from fodsl.run.parallel.stacks import Stacks, read_stacks
from fodsl.run.points import PointLike
from fodsl.run.request import Execution, Request

_PARTS_A_THREAD = 8
_FIGURES = ("x", "objective", "success", "status", "iterations")


def solve_many(instance: Instance, data: object, start: PointLike, request: Request, execution: Execution) -> Results:
    started = time.perf_counter()
    instance, stacks = read_stacks(instance, data, start)
    if execution.client is None and execution.scheduler is None:
        results = Results.solved_here(instance, stacks, request, execution.cores)
    else:
        results = _on_cluster(instance, stacks, request, execution)
    if len(results.errors) == stacks.count:
        raise results.errors[0]
    results.errors = dict(sorted(results.errors.items()))
    results.seconds = time.perf_counter() - started
    return results


def _for_part(instance: Instance, request: Request, stacks: Stacks) -> tuple[list[ArrayLike], dict[int, Error]]:
    results = Results.solved_here(instance, stacks, request, 1)
    return [getattr(results, name) for name in _FIGURES], results.errors


def _on_cluster(instance: Instance, stacks: Stacks, request: Request, execution: Execution) -> Results:
    from fodsl.run.parallel.cluster import connected
    from fodsl.run.parallel.running import run_all

    results = Results(instance, stacks, request)
    with connected(execution) as execution:
        threads = sum(execution.client.nthreads().values()) if execution.client is not None else 1
        length = -(-stacks.count // (_PARTS_A_THREAD * max(threads, 1)))
        parts = [range(stacks.count)[first : first + length] for first in range(0, stacks.count, length)]
        items = [Stacks(count, own, starts) for own, count, starts in map(stacks.cut, parts)]
        answers = run_all(partial(_for_part, instance, request), items, execution, request.settings)
    for part, answer in zip(parts, answers.found):
        if isinstance(answer, Error):
            results.status[part] = "invalid"
            results.errors |= dict.fromkeys(part, answer)
        elif answer is not None:
            for name, figures in zip(_FIGURES, answer[0]):
                getattr(results, name)[part] = figures
            results.errors |= {part[k]: error for k, error in answer[1].items()}
    return results
