"""Turns a model function, written for one particle, into a routine for a block of particles.

contract      what the function may read and must return
freezing      copies it, with all that it refers to, when the model is built
vetting       lets that copy reach only what is known to mean the same on stand-ins
values        the stand-ins, which record the arithmetic done on them
integers      keeps their integer arithmetic exact
functions     NumPy's and Python's functions, for stand-ins
traced_draws  the `rng` of a trace
recording     what is noted along one path through the function's branches
raising       recognises the paths that end in an assertion or a `raise`
tracing       calls the function once for each path
graph         the record: a graph of operations
units         finds which unit each operation serves, and gives units their own parameters
planning      cuts the graph into instructions, and finds those that repeat
codegen       compiles those instructions to vector code
branches      checks the trace against the function, on every path
replay        checks the machine code against the function, on the same draws
fingerprint   hashes what the function computes, for checkpoints
fallback      runs a function that cannot be traced, or that failed that check
jitted        the fallback's fastest way, through numba
numba_guards  keeps Python's integers and NumPy's in-place arithmetic there
"""
