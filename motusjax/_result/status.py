"""How the fit of a frame ended."""

import enum


class Status(enum.IntEnum):
    """How the fit of one frame ended. `message` says what to do about it."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    POOR_FIT = 2
    NO_SIGNAL = 3
    NOT_FINITE = 4
    AT_BOUND = 5

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.ITERATION_LIMIT: "stopped at the iteration limit: raise iterations or the penalty's weight",
    Status.POOR_FIT: (
        "the data do not fit the reference: check the trajectory's units, axis order and Fourier sign, "
        "look for noise or a corrupt frame, or give a start closer to the motion"
    ),
    Status.NO_SIGNAL: "no signal, or too few samples with weight: the motion was left at its start",
    Status.NOT_FINITE: "the cost is not finite, so the motion was left at its start: check the model and penalties",
    Status.AT_BOUND: "stopped at a limit of the model: raise max_entry or max_translation",
}
