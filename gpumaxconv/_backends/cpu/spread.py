"""Take a binary dilation's front through many steps. See ../tables/shifts.py."""

from gpumaxconv._backends.cpu.jit import deferred_kernel
from gpumaxconv._backends.cpu.primitives import at
from gpumaxconv._backends.tables.shifts import OPEN, REACHED, Front


@deferred_kernel
def spread(front: Front, most_steps: int, most_cells: int) -> None:
    cells, queue, offsets, state = (
        at(front.cells, 0),
        at(front.queue, 0),
        at(front.offsets, 0),
        at(front.state, 0),
    )
    first, stop, steps = state[0], state[1], state[2]
    pause = first + most_cells
    while first < stop and steps < most_steps and first < pause:
        end = stop
        for number in range(first, stop):
            for k in range(len(front.offsets)):
                cell = queue[number] + offsets[k]
                if cells[cell] == OPEN:
                    cells[cell] = REACHED
                    queue[end] = cell
                    end += 1
        first, stop = stop, end
        steps += 1
    state[0], state[1], state[2] = first, stop, steps
