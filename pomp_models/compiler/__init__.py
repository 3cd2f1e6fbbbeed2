"""Turns a model function, written for one particle, into a kernel for a block of particles.

contract   what the function may read and must return
values     stand-ins for numbers, which record the arithmetic done on them
tracing    calls the function with stand-ins, once for each way through its branches
graph      the record: a graph of operations
codegen    writes the graph out as loops that LLVM vectorises
cache      compiles that source, and keeps it on disk
fallback   runs a function that cannot be traced, one particle at a time
"""
