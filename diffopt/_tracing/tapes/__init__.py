"""Run a small program without compiling it.

XLA takes seconds to compile a solver around a new function, and a small problem is then solved in
a millisecond. So the program is written out as a tape of operations on single numbers, and one
kernel, which is compiled once, plays every tape. Reshaping, slicing and joining leave no trace on
a tape, so on small arrays it runs as fast as XLA's code does.
"""
