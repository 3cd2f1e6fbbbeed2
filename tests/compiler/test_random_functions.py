"""Every way of running a model function gives what plain Python gives, wherever it gives anything.

The check before first use is left out here, as it would hide a fault by falling back. Set
RANDOM_FUNCTIONS to a number above 1 to try that many times as many functions.
"""

import contextlib
import os

import numpy as np
import pytest
from random_functions import random_function, random_inputs

import pomp_models as pm
from pomp_models.compiler.blocks import Block, ParticleError
from pomp_models.compiler.fallback import SlowRoutine, on_arrays
from pomp_models.compiler.jitted import compile_loop
from pomp_models.compiler.replay import disagreement
from pomp_models.engine.workbench import Workbench
from pomp_models.kernels.jit import LANES

EFFORT = int(os.environ.get("RANDOM_FUNCTIONS", "1"))
PARTICLES = 50
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")


def pythons_answers(function, inputs, vectors):
    """The inputs for which Python has an answer, and those answers."""
    kept, answers = [], []
    for row in inputs:
        try:
            with np.errstate(all="ignore"):
                answer = function(*row[:2].tolist(), *[row[2:].copy()] * vectors)
            # NumPy takes a function of a truth, which max may return, in half precision.
            if np.asarray(answer).dtype not in (np.float16, np.float32):
                answers.append(float(answer))
                kept.append(row)
        except (ArithmeticError, TypeError, ValueError, IndexError):
            pass
    return np.array(kept), np.array(answers)


def cases(count, vectors=True, **options):
    for seed in range(count * EFFORT):
        function, source = random_function(seed, vectors, **options)
        inputs, answers = pythons_answers(function, random_inputs(seed, PARTICLES), vectors)
        if len(answers):
            model = pm.Model(
                {"y": [0.0]},
                states={"a": None, "b": None, "v": 3},
                params={},
                rinit=lambda: {"a": 0, "b": 0, "v": np.zeros(3)},
                rprocess=lambda a, b, v: {"a": a, "b": b, "v": v},
                dmeasure=function,
            )
            rows = np.vstack([inputs.T, np.zeros(len(inputs))])
            yield model.program(), Block(rows, np.empty(0), np.zeros(3)), answers, source


def differences(found, answers, block, source):
    wrong = np.flatnonzero(~np.isclose(found, answers, rtol=1e-11, atol=1e-14, equal_nan=True))
    return [f"{source}\n{block.rows[:5, j]}: {found[j]}, not {answers[j]}" for j in wrong[:1]]


def test_vector_code_equals_python_and_is_not_accused_of_differing():
    faults, traced = [], 0
    for program, block, answers, source in cases(150):
        if program.is_compiled:
            traced += 1
            bench = Workbench(program, ["dmeasure"])
            bench.block.rows[:, : len(answers)] = block.rows
            assert bench.execute("setup", LANES) and bench.execute("dmeasure", len(answers))
            found = bench.block.rows[5, : len(answers)]
            faults += differences(found, answers, block, source)
            function, contract = program.functions["dmeasure"], program.contracts["dmeasure"]
            trace = program.traces["dmeasure"]
            accusation = disagreement(function, contract, trace, block, found[None], {})
            faults += [f"{source}\n{accusation}"] if accusation else []
    assert not faults, "\n\n".join(faults)
    assert traced > 50 * EFFORT


def run(way, block):
    with np.errstate(all="ignore"):
        way(block, pm.Draws(np.random.PCG64(1)))
    return block.rows[5]


def slow_routine(program):
    return SlowRoutine(program.functions["dmeasure"], program.contracts["dmeasure"], "of a test")


def test_the_python_path_equals_python():
    faults = []
    for program, block, answers, source in cases(60):
        faults += differences(run(slow_routine(program).one_by_one, block), answers, block, source)
    assert not faults, "\n\n".join(faults)


def test_whole_arrays_equal_python():
    faults, traced = [], 0
    for program, block, answers, source in cases(100):
        if way := on_arrays(program.functions["dmeasure"], program.contracts["dmeasure"]):
            traced += 1
            faults += differences(run(way, block), answers, block, source)
    assert not faults, "\n\n".join(faults)
    assert traced > 40 * EFFORT


@pytest.mark.slow
def test_numbas_loop_equals_python():
    def numba_may_know(form):
        return not any(
            word in form for word in ("pd.", "special.", "stats.", "guarded", "Settings", "TABLE")
        )

    faults, compiled = [], 0
    for vectors in (True, False):
        for program, block, answers, source in cases(10, vectors, allowed=numba_may_know):
            function, contract = program.functions["dmeasure"], program.contracts["dmeasure"]
            if (loop := compile_loop(function, contract, block)) is not None:
                compiled += 1
                with contextlib.suppress(ParticleError):  # The block is then run in Python.
                    faults += differences(run(loop, block), answers, block, source)
    assert not faults, "\n\n".join(faults)
    assert compiled > 3 * EFFORT
