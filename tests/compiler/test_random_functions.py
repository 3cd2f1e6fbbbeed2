"""Every way of running a model function gives what plain Python gives, wherever it gives anything.

The check before first use is left out here, as it would hide a fault by falling back. Set
RANDOM_FUNCTIONS to a number above 1 to try that many times as many functions.
"""

import contextlib
import os
import re

import numpy as np
import pytest
from random_functions import TIMES, random_function, random_inputs, random_writer

import pomp_models as pm
from pomp_models.compiler.blocks import Block, ParticleError
from pomp_models.compiler.branches import branch_disagreement
from pomp_models.compiler.fallback import SlowRoutine, on_arrays
from pomp_models.compiler.jitted import compile_loop
from pomp_models.compiler.replay import disagreement
from pomp_models.engine.workbench import Workbench
from pomp_models.kernels.jit import LANES

EFFORT = int(os.environ.get("RANDOM_FUNCTIONS", "1"))
PARTICLES = 50
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")


def pythons_answers(function, inputs, vectors, *time):
    """The inputs for which Python has an answer, and those answers."""
    kept, answers = [], []
    for row in inputs:
        try:
            with np.errstate(all="ignore"):
                answer = function(*row[:2].tolist(), *[row[2:].copy()] * vectors, *time)
            # NumPy takes a function of a truth, which max may return, in half precision.
            if np.asarray(answer).dtype not in (np.float16, np.float32):
                answers.append(float(answer))
                kept.append(row)
        except (ArithmeticError, TypeError, ValueError, IndexError):
            pass
    return np.array(kept), np.array(answers)


def program_of(function):
    return pm.Model(
        {"y": [0.0]},
        states={"a": None, "b": None, "v": 3},
        params={},
        rinit=lambda: {"a": 0, "b": 0, "v": np.zeros(3)},
        rprocess=lambda a, b, v: {"a": a, "b": b, "v": v},
        dmeasure=function,
    ).program()


def block_of(inputs, time=0.0):
    return Block(np.vstack([inputs.T, np.zeros(len(inputs))]), np.empty(0), np.array([time, 0, 0]))


def cases(count, vectors=True, **options):
    for seed in range(count * EFFORT):
        function, source = random_function(seed, vectors, **options)
        inputs, answers = pythons_answers(function, random_inputs(seed, PARTICLES), vectors)
        if len(answers):
            yield program_of(function), block_of(inputs), answers, source


def writers(count, **options):
    """Each program, with a block and Python's answers for each time."""
    for seed in range(count * EFFORT):
        function, source = random_writer(seed, **options)
        given = np.nan_to_num(random_inputs(seed, 8), nan=1.25, posinf=4, neginf=-3)
        answered = [(t, *pythons_answers(function, given, True, t)) for t in TIMES]
        if trials := [(block_of(inputs, t), y) for t, inputs, y in answered if len(y)]:
            yield program_of(function), trials, source


def differences(found, answers, block, source):
    wrong = np.flatnonzero(~np.isclose(found, answers, rtol=1e-11, atol=1e-14, equal_nan=True))
    return [f"{source}\n{block.rows[:5, j]}: {found[j]}, not {answers[j]}" for j in wrong[:1]]


def faults_of_vector_code(program, trials, source):
    function, contract = program.functions["dmeasure"], program.contracts["dmeasure"]
    trace, bench = program.traces["dmeasure"], Workbench(program, ["dmeasure"])
    faults, accusations = [], [branch_disagreement(function, contract, trace)]
    for block, answers in trials:
        bench.block.rows[:, : len(answers)], bench.block.now[:3] = block.rows, block.now
        if bench.execute("setup", LANES) and bench.execute("dmeasure", len(answers)):
            found = bench.block.rows[5, : len(answers)]
            faults += differences(found, answers, block, source)
            accusations.append(disagreement(function, contract, trace, block, found[None], {}))
        else:  # The one refusal that is allowed
            size = re.match(r"an integer reached (\S+),", bench.broken_rule("dmeasure")[1])[1]
            assert abs(float(size)) > 9e15, source
    return faults + [f"{source}\n{accusation}" for accusation in accusations if accusation]


def test_vector_code_equals_python_and_is_not_accused_of_differing():
    faults, traced = [], 0
    for program, block, answers, source in cases(150):
        if program.is_compiled:
            traced += 1
            faults += faults_of_vector_code(program, [(block, answers)], source)
    assert not faults, "\n\n".join(faults)
    assert traced > 50 * EFFORT


def test_writes_through_views_and_iterators_in_rare_branches_equal_numpys():
    faults, traced = [], 0
    for program, trials, source in writers(80):
        if program.is_compiled:
            traced += 1
            faults += faults_of_vector_code(program, trials, source)
    assert not faults, "\n\n".join(faults)
    assert traced > 25 * EFFORT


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


@pytest.mark.slow
def test_writes_in_numbas_loop_equal_numpys():
    def numba_may_know(form):
        return not re.search(
            r"np\.(?!abs|zeros|ones|copy\(|maximum\(|where|add\()|\bg =|@|\"", form
        )

    faults, compiled = [], 0
    for program, trials, source in writers(6, allowed=numba_may_know):
        function, contract = program.functions["dmeasure"], program.contracts["dmeasure"]
        if (loop := compile_loop(function, contract, trials[0][0])) is not None:
            compiled += 1
            for block, answers in trials:
                with contextlib.suppress(ParticleError):
                    faults += differences(run(loop, block), answers, block, source)
    assert not faults, "\n\n".join(faults)
    assert compiled >= EFFORT
