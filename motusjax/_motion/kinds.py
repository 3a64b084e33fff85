"""What a motion has beside its displacement. A subclass that moves points in its own way has none of it."""

from .._models import AffineFamily, LowRank, Model, Rigid


def has_matrix(model: Model) -> bool:
    """Whether `T(r) = A r + v`."""
    return _moves_as(model, AffineFamily)


def has_rotation(model: Model) -> bool:
    return _moves_as(model, Rigid)


def has_components(model: Model) -> bool:
    """Whether the parameters are the weights of spatial components."""
    return _moves_as(model, LowRank)


def _moves_as(model: Model, kind: type) -> bool:
    def owner(of: type) -> type:
        return next(base for base in of.__mro__ if "displacement" in vars(base))

    return isinstance(model, kind) and owner(type(model)) is owner(kind)
