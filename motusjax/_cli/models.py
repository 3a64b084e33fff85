"""The motion model and its penalties, from their options."""

import argparse
import re
from collections.abc import Callable

import motusjax

from .._models.affine import Affine, Rigid
from .._models.bspline import BSpline
from .._models.low_rank import LowRank
from .._models.model import Model
from .._models.penalties import Penalty
from .arguments import count, given, refuse_options, unique

# Each model, and which option gives which of its arguments.
MODELS: dict[str, tuple[Callable[..., Model], dict[str, str]]] = {
    "rigid": (Rigid, {}),
    "affine": (Affine, {"max_entry": "max_entry", "max_translation": "max_translation"}),
    "bspline": (BSpline, {"knot_spacing": "spacing"}),
    "lowrank": (LowRank, {"rank": "rank", "knot_spacing": "spacing", "smoothness": "smoothness"}),
}
# Every public penalty, by its name in lower case with hyphens.
PENALTIES: dict[str, Callable[..., Penalty]] = {
    re.sub(r"\B(?=[A-Z])", "-", name).lower(): kind
    for name, kind in vars(motusjax).items()
    if isinstance(kind, type) and issubclass(kind, Penalty) and kind is not Penalty
}


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the motion").add_argument
    add("--model", choices=MODELS, help="the family of motions (default: bspline, or lowrank with no REFERENCE)")
    add("--knot-spacing", type=float, nargs="+", metavar="MM", help="of bspline and lowrank: one, or one for each axis")
    add("--rank", type=count, metavar="N", help="of lowrank: the number of components (default: 2 to 4, by the data)")
    add("--smoothness", type=float, metavar="FRAMES", help="of lowrank: smooth the weights over about this many frames")
    add("--max-entry", type=float, metavar="X", help="of affine: the limit on each entry of the matrix")
    add("--max-translation", type=float, metavar="MM", help="of affine: the limit on each component")
    add(
        "--penalty",
        type=_penalty,
        action="append",
        metavar="NAME=WEIGHT",
        help=f"in place of the model's own, and may be repeated: {', '.join(PENALTIES)}; or just none",
    )
    add("--choose-penalties", action="store_true", help="scale the default penalties by cross-validation")


def model_from(arguments: argparse.Namespace) -> Model:
    chosen = arguments.model or ("bspline" if arguments.reference else "lowrank")
    kind, own = MODELS[chosen]
    values = given(arguments, *(name for _, names in MODELS.values() for name in names))
    refuse_options((name for name in values if name not in own), f"--model {chosen}")
    return kind(**{own[name]: value for name, value in values.items()})


def penalties_from(arguments: argparse.Namespace) -> tuple[Penalty, ...] | None:
    weights = unique(arguments.penalty, "--penalty")
    if weights and arguments.choose_penalties:
        raise ValueError("--choose-penalties sets the penalties itself: leave out --penalty.")
    if "none" in weights:
        if len(weights) > 1:
            raise ValueError("--penalty none contradicts the other penalties: give one or the other.")
        return ()
    return tuple(PENALTIES[name](weight) for name, weight in weights.items()) or None


def _penalty(word: str) -> tuple[str, float]:
    name, _, weight = word.lower().replace("_", "-").partition("=")
    if (name, weight) == ("none", ""):
        return name, 0.0
    try:
        if name in PENALTIES:
            return name, float(weight)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{word!r} is not none or NAME=WEIGHT, with a name from {', '.join(PENALTIES)}")
