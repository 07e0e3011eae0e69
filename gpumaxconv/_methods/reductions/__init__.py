"""Steps that turn a problem into easier ones.

Each module has one function, `propose(call, context)`. It returns None if the step does not apply, and
otherwise a `Solver`, which says what the step will cost and runs it. A proposal is only a guess about
speed: its solver gives the exact result whatever the data turns out to be.
"""
