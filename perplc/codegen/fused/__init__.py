"""Compile a bound plan whose cells are small into one function that computes each cell in registers.

    terms       each step, restated as what it adds to one cell of its head
    blocks      the terms of each tensor, and of the sums of a derivative
    analysis    what the vector lanes run along, and what shares an exponent
    fusion      which blocks share a loop over their cells
    charts      where cells are in memory; `tables` does the same for tables
    sites       the value of an index or an operand, in each vector lane
    products    the sum of a term's products over its symbols
    cells       the body for one cell, with its exponents
    levels      exponents that a whole level shares; `columns` has those that a grid shares down each column
    tiles       sums over split points, for many levels at once
    stages      the loops over a level's cells; `sweeps` has the loop over levels
    sums        the derivatives by tables, added up over cells and calls; `sum_passes` has their loops
    walk        the best derivation, read off the finished charts
    ceilings    a bound on the weight that masks leave out
    sharing     several threads on one call
    paging      which charts need only a segment of their levels in memory; `checkpoints` runs the segments
    entry       the entry point, which runs a batch
    driver      all the functions of one variant
    batches     the routines that read a batch's rows, which are the same for every plan

All of them write the loop IR of `ir`, which `llvm` prints.
"""
