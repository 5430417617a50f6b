"""How one step of a job is shared among threads.

A job has a `team.Team`: the thread that *leads* it, and *helpers*. The leader posts a step on the team's
*board* as so many numbered *tasks*. Every thread claims one task after another until none is left, and the
leader goes on when all have ended. Helpers wait in compiled code, so compiled tasks need no Python.

`board.parallel` turns a function for one task into such a step. Tasks are cut by the work and not by the
threads, and sums are exact, so neither the time spent nor any bit depends on who took which task.
"""
