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
    STALLED = 6
    UNDETERMINED = 7
    OUTLIER = 8
    UNSUPPORTED = 9
    IMPLAUSIBLE = 10
    RESIZED = 11
    UNCHECKED = 12

    @property
    def message(self) -> str:
        return _MESSAGES[self]


# The frames that did not follow the data. One that is unfinished or in doubt did, and is passed on with a warning.
FAILED = (Status.POOR_FIT, Status.NO_SIGNAL, Status.NOT_FINITE, Status.STALLED)
# The frames about which there is nothing to warn.
UNTROUBLED = (Status.CONVERGED, Status.UNCHECKED)

_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.ITERATION_LIMIT: (
        "stopped at the iteration limit: raise iterations, or change a penalty that is very light or very heavy"
    ),
    Status.POOR_FIT: (
        "the data do not fit the reference: check the trajectory's units, axis order and Fourier sign, "
        "look for noise or a corrupt frame, or give a start closer to the motion"
    ),
    Status.NO_SIGNAL: "no signal, or too few samples with weight: the motion was left at its start",
    Status.NOT_FINITE: "the cost is not finite, so the motion was left at its start: check the model and penalties",
    Status.AT_BOUND: "stopped at a limit of the model: raise max_entry or max_translation, or widen parameter_bounds",
    Status.STALLED: (
        "the optimiser stalled far from a minimum: lower a very heavy penalty's weight, and check that your own "
        "penalty or model is smooth, for example with check_gradient"
    ),
    Status.UNDETERMINED: (
        "the samples do not determine the motion along some direction, so it is a guess: use more readouts in each "
        "frame, in several directions and within the reference's band"
    ),
    Status.OUTLIER: (
        "the fit is far worse than in the other frames, as after a cough, a shift of the patient or corrupt data: "
        "leave these frames out, or fit them with a higher rank or a freer model"
    ),
    Status.UNSUPPORTED: (
        "the data do not support so large a motion, which may stand in for noise or for a reference that does not "
        "match: check the reference's orientation, contrast and date, or use more samples or a heavier penalty"
    ),
    Status.IMPLAUSIBLE: (
        "the tissue is deformed more than a body can be, as when the reference does not match the data: check that "
        "it is not flipped or transposed, and that it has the scan's contrast"
    ),
    Status.RESIZED: (
        "the whole body grows or shrinks: check the reference's voxel size and the trajectory's units and oversampling"
    ),
    Status.UNCHECKED: "the motion was fitted elsewhere, so it was not compared with any data",
}
