"""Models and penalties that a user writes, held against the phantom's true motion or against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import motusjax as mj
from motusjax._models.model import preconditioner

slow = pytest.mark.slow
GRID = mj.Image(np.ones((6, 5)), (30, 40)).grid
FOOT_HEAD = np.array([[0, 1]], np.float32)


@pytest.fixture(scope="module")
def phantom():
    return mj.phantoms.torso((28, 32), excursions=[12])


@pytest.fixture(scope="module")
def kspace(phantom):
    return phantom.kspace(mj.trajectories.cartesian(phantom.grid, 4), noise=0.01)


def error(motion, phantom):
    points = phantom.grid.points[phantom.region]
    return np.linalg.norm(motion.transform(points) - phantom.transform(points), axis=-1).mean()


class OwnSpline(mj.Model):
    def initial(self, grid):
        return mj.BSpline().initial(grid)

    def displacement(self, parameters, points, grid):
        return mj.BSpline().displacement(parameters, points, grid)


class Cosines(mj.Model):
    def initial(self, grid):
        return np.zeros((12, 12, 2))

    def displacement(self, parameters, points, grid):
        waves = jnp.cos(np.pi * ((points - grid.low) / grid.fov)[..., None] * np.arange(12))
        return jnp.einsum("pi,pj,ijd->pd", waves[:, 0], waves[:, 1], parameters)


class Network(mj.Model):
    """It takes points in mm as they are, so its layers' weights differ in scale by a factor of 40."""

    def layers(self):
        normal = np.random.default_rng(0).normal
        return ravel_pytree([normal(0, 1 / 40, (2, 24)), normal(0, 2, 24), np.zeros((24, 2))])

    def initial(self, grid):
        return self.layers()[0]

    def displacement(self, parameters, points, grid):
        first, phases, last = self.layers()[1](parameters)
        return jnp.sin(points @ first + phases[None]) @ last


@slow
@pytest.mark.parametrize("kind", [OwnSpline, Network])
def test_two_methods_are_enough_for_a_nonrigid_model(kind, phantom, kspace):
    result = mj.reconstruct(phantom.reference, kspace, kind(), iterations=1000)
    assert result.converged
    assert error(result.motion, phantom) < 1


@slow
def test_steps_are_shorter_for_waves_that_bend_more():
    grid = mj.Image(np.ones((8, 8)), 30).grid
    factors = np.asarray(preconditioner(Cosines(), grid, (mj.Bending(1.0),)).factors)
    # Wave (i, j) has the mean square 1/4, and its Laplacian is that wave times the squared wavenumber.
    bending = (18 * np.pi / 240) ** 4 * (8**2 + 8**2) ** 2
    assert np.allclose(factors[8, 8], 2 / np.sqrt(1 + 10.1 * bending), rtol=0.5)
    assert np.allclose(factors[0, 0], 1, rtol=0.5)


def test_default_derivatives_of_every_order_are_exact():
    class Cubic(mj.Model):
        def initial(self, grid):
            return np.zeros(1)

        def displacement(self, parameters, points, grid):
            return parameters[0] * points[:, :1] ** 2 * points[:, 1:] * FOOT_HEAD

    x, y = np.moveaxis(GRID.points, -1, 0)
    expected = {(): x * x * y, (0,): 2 * x * y, (1,): x * x, (1, 0): 2 * x, (0, 0): 2 * y, (1, 1): 0, (0, 1, 0): 2}

    def derivatives(parameters):
        field = Cubic().field_on_grid(parameters, GRID, GRID)
        return [field.derivative(*axes) for axes in expected]

    for found, value in zip(jax.jit(derivatives)(np.ones(1, np.float32)), expected.values(), strict=True):
        assert np.allclose(found[..., 1], value) and not np.any(found[..., 0])


class FootHead:
    def displacement(self, parameters, points, grid):
        return super().displacement(parameters, points, grid) * FOOT_HEAD


class FootHeadSpline(FootHead, mj.BSpline):
    pass


def subclass(*parents, **members):
    return type("Own", parents, members)


def arguments(parent):
    components = np.random.default_rng(0).normal(size=(2, 4, 4, 2))
    return {mj.BSpline: {"count": 4}, mj.LowRank: {"count": 4, "components": components}}.get(parent, {})


@pytest.mark.parametrize("parent", [mj.Rigid, mj.Affine, mj.BSpline, mj.LowRank])
def test_an_override_of_displacement_is_what_a_grid_gets(parent):
    original = parent(**arguments(parent))
    values = np.random.default_rng(1).normal(size=np.shape(original.initial(GRID))).astype(np.float32)

    def halved(self, parameters, points, grid):
        return parent.displacement(self, parameters, points, grid) / 2

    def own_shortcut(self, parameters, grid, at):
        return original.field_on_grid(parameters, grid, at)

    child = subclass(parent, displacement=halved)
    kinds = [
        (child, 0.5),
        (subclass(child), 0.5),
        (subclass(FootHead, parent), FOOT_HEAD),
        (subclass(FootHead, child), FOOT_HEAD / 2),
        (subclass(subclass(parent, field_on_grid=own_shortcut), child), 0.5),
        (subclass(parent, displacement=lambda self, parameters, points, grid: 0 * points), 0),
    ]
    models = [kind(**arguments(parent)) for kind, _ in kinds]
    whole, *found = jax.jit(
        lambda p: [model.field_on_grid(p, GRID, GRID).displacement.reshape(-1, 2) for model in (original, *models)]
    )(values)
    for model, field, (_, factor) in zip(models, found, kinds, strict=True):
        assert np.allclose(field, np.asarray(whole) * factor, atol=1e-3)
        assert model.coarse_model(GRID, 100.0) is model
        with pytest.raises(TypeError, match="no matrix"):
            _ = mj.Motion(model, values[None], GRID).matrix


def test_a_subclass_that_leaves_displacement_alone_keeps_the_shortcuts():
    assert subclass(mj.BSpline)(count=30).coarse_model(GRID, 100.0).count < (30, 30)
    assert np.allclose(
        mj.Motion(subclass(mj.Rigid)(), [[np.pi / 2, 0, 0]], GRID).rotation, [[0, -1], [1, 0]], atol=1e-6
    )


def test_a_subclass_may_override_displacement_and_affine_map_through_super():
    class InDegrees(mj.Rigid):
        def displacement(self, parameters, points, grid):
            return super().displacement(parameters.at[0].multiply(np.pi / 180), points, grid)

        def affine_map(self, parameters):
            return super().affine_map(parameters.at[0].multiply(np.pi / 180))

    motion = mj.Motion(InDegrees(), [[90, 1, 0]], GRID)
    assert np.allclose(motion.transform([[10, 0]]), [[[1, 10]]], atol=1e-4)
    assert np.allclose(motion.matrix, [[0, -1], [1, 0]], atol=1e-6)


def test_an_override_of_displacement_may_build_on_the_inherited_affine_map():
    class Bent(mj.Rigid):
        def displacement(self, parameters, points, grid):
            return self.affine_map(parameters)[1][None] + points[:, :1] ** 2 * FOOT_HEAD

    motion = mj.Motion(Bent(), [[0, 1, 2]], GRID)
    assert np.allclose(motion.displacement()[0], [1, 2] + GRID.points[..., :1] ** 2 * FOOT_HEAD)
    with pytest.raises(TypeError, match="Only rigid motion"):
        _ = motion.rotation


@slow
def test_a_spline_subclass_is_fitted_with_its_own_displacement(phantom, kspace):
    motion = mj.solve(mj.Problem(phantom.reference, kspace, FootHeadSpline(40), levels=1)).motion
    points = phantom.grid.points[phantom.region]
    found, true = np.asarray(motion.displacement())[0][phantom.region], phantom.transform(points)[0] - points
    assert not found[:, 0].any()
    assert np.abs(found - true)[:, 1].mean() < 0.2 * np.abs(true[:, 1]).mean()


@slow
def test_a_spline_subclass_stays_within_its_bounds(phantom, kspace):
    class Limited(mj.BSpline):
        def parameter_bounds(self, grid):
            limit = np.full(self.initial(grid).shape, 6.0)
            return -limit, limit

    result = mj.solve(mj.Problem(phantom.reference, kspace, Limited(60), levels=1, iterations=15))
    assert result.status[0] == mj.Status.AT_BOUND
    assert 5 < np.abs(result.motion.displacement()).max() <= 6.001


class Zoom(mj.Model):
    """A change of size, then a shift."""

    def initial(self, grid):
        return np.zeros(3)

    def displacement(self, parameters, points, grid):
        return parameters[0] * points + parameters[None, 1:]


class FastZoom(Zoom):
    def affine_map(self, parameters):
        return parameters[0] * jnp.eye(2), parameters[1:]


class ZoomingRigid(mj.Rigid):
    def initial(self, grid):
        return np.zeros(4)

    def displacement(self, parameters, points, grid):
        return parameters[3] * points + super().displacement(parameters[:3], points, grid)


@slow
@pytest.mark.parametrize(("kind", "expected"), [(FastZoom, [0.04, 3, -5]), (ZoomingRigid, [0, 3, -5, 0.04])])
def test_few_parameters_are_recovered_from_the_closed_form_of_gaussians(kind, expected):
    centres, width, grid = np.array([[-30, 10], [25, 30], [10, -35]]), 14, mj.Image(np.ones((32, 32)), 7).grid
    image = np.exp(-((grid.points[..., None, :] - centres) ** 2).sum(-1) / (2 * width**2)).sum(-1)
    k = mj.trajectories.cartesian(grid, 8)
    envelope = np.exp(-2 * (np.pi * 1.04 * width) ** 2 * (k**2).sum(-1))
    samples = envelope * np.exp(-2j * np.pi * k @ (1.04 * centres + [3, -5]).T).sum(-1)
    motion = mj.solve(mj.Problem(mj.Image(image, 7), mj.KSpace(samples[None], k), kind(), levels=1)).motion
    assert np.allclose(motion.parameters[0], expected, rtol=0.02, atol=2e-3)


def box(lower, upper):
    return lambda self, grid: (np.full(3, lower), np.full(3, upper))


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (subclass(Zoom, affine_map=lambda self, p: ((1 + p[0]) * jnp.eye(2), p[1:])), "affine_map disagrees"),
        (subclass(Zoom, affine_map=lambda self, p: jnp.eye(3)), "affine_map disagrees"),
        (subclass(Zoom, field_on_grid=lambda self, *rest: mj.Rigid().field_on_grid(*rest)), "field_on_grid disagrees"),
        (subclass(Zoom, parameter_bounds=box(-np.inf, 1)), "must be finite"),
        (subclass(Zoom, parameter_bounds=box(1, -1)), "lower below upper"),
        (subclass(Zoom, feature_size=lambda self, grid: np.full(3, 30.0)), "a length in mm"),
        (subclass(mj.Affine, initial=Zoom.initial, displacement=Zoom.displacement), "parameter_bounds gave shapes"),
    ],
)
def test_a_hook_that_contradicts_the_model_is_refused(kind, cause, phantom, kspace):
    with pytest.raises(ValueError, match=cause):
        mj.reconstruct(phantom.reference, kspace, kind(), correct=False)


def test_a_coarse_model_of_another_shape_needs_a_conversion():
    with pytest.raises(ValueError, match="define convert_parameters"):
        Zoom().convert_parameters(np.zeros((1, 2)), mj.Rigid(), GRID)


HOOKS = [
    "feature_size",
    "parameter_bounds",
    "field_on_grid",
    "affine_map",
    "coarse_model",
    "convert_parameters",
    "step_scaling",
]


@pytest.mark.parametrize("parent", [Zoom, mj.Rigid, mj.BSpline])
@pytest.mark.parametrize("member", [30.0, property(lambda self: 30.0), lambda self, a, b, c, d: 30.0])
def test_members_that_only_share_the_names_of_hooks_change_nothing(parent, member, phantom, kspace):
    fields = {"__annotations__": dict.fromkeys(HOOKS, float)} if member == 30.0 else {}
    models = [
        kind(**arguments(parent)) for kind in (parent, subclass(parent, **dict.fromkeys(HOOKS, member), **fields))
    ]
    values = np.random.default_rng(0).normal(0, 0.05, (1, *np.shape(models[0].initial(phantom.grid))))
    problems = [mj.Problem(phantom.reference, kspace, model) for model in models]
    assert np.allclose(*(mj.objective(problem, values) for problem in problems))
    assert np.allclose(*(preconditioner(model, phantom.grid, ()).factors for model in models))


def test_a_field_with_a_hooks_name_needs_no_default():
    class Scaled(Zoom):
        feature_size: float
        coarse_model: float

    assert Scaled(1.0, 2.0).coarse_model == 2.0
    assert np.allclose(mj.Motion(Scaled(1.0, 2.0), [[0, 1, 2]], GRID).displacement(), [1, 2])
    with pytest.raises(TypeError, match="missing"):
        Scaled()


def test_a_method_that_misses_a_hooks_arguments_is_pointed_out(caplog):
    subclass(Zoom, parameter_bounds=lambda self: None)
    assert "Own.parameter_bounds lacks the arguments" in caplog.text


@pytest.mark.parametrize("counts", [(13, 14), (23, 25)], ids=["default knots", "halved"])
def test_default_splines_read_coefficients_on_the_knots_that_they_were_fitted_on(counts):
    # Coefficients that sample a linear field at their knots reproduce it.
    knots = (low + (np.arange(n) - 1) * fov / (n - 3) for n, low, fov in zip(counts, GRID.low, GRID.fov, strict=True))
    values, points = 0.1 * np.stack(np.meshgrid(*knots, indexing="ij"), -1), jnp.asarray(GRID.points.reshape(-1, 2))
    assert np.allclose(mj.BSpline().displacement(values, points, GRID), 0.1 * points, atol=1e-4)
    assert np.allclose(mj.BSpline().field_on_grid(values, GRID, GRID).displacement, 0.1 * GRID.points, atol=1e-4)
    assert np.allclose(
        mj.Motion(mj.LowRank(1, components=values[None]), [[2]], GRID).transform(points), 1.2 * points, atol=1e-4
    )
    with pytest.raises(ValueError, match=r"result\.motion\.model"):
        mj.BSpline().displacement(values[1:], points, GRID)


class NamedZoom(mj.Model):
    def initial(self, grid):
        return {"size": 0.0, "shift": np.zeros(2), "times": 1}

    def displacement(self, parameters, points, grid):
        return parameters["times"] * parameters["size"] * points + parameters["shift"][None]

    def parameter_bounds(self, grid):
        return {"size": -0.5, "shift": np.full(2, -30.0)}, {"size": 0.5, "shift": np.full(2, 30.0)}


def test_parameters_may_be_a_pytree(tmp_path):
    values = {"size": np.array([0.1, 0.0]), "shift": np.array([[1.0, 2], [3, 4]])}
    motion, point = mj.Motion(NamedZoom(), values, GRID), [[10.0, -20]]
    motion.save(tmp_path / "motion.h5")
    for one in (motion, mj.load(tmp_path / "motion.h5", model=NamedZoom()).motion):
        assert np.allclose(one.transform(point), [[[12, -20]], [[13, -16]]])
        assert len(one) == 2 and np.allclose(one[1].parameters["shift"], [[3, 4]]) and "3 parameters" in repr(one)
    slopes = jax.grad(lambda tree: mj.Motion(NamedZoom(), tree, GRID).transform(point).sum())(values)
    assert np.allclose(slopes["size"], -10) and np.allclose(slopes["shift"], 1)
    with pytest.raises(ValueError, match=r"parameters\['shift'\] is missing"):
        mj.Motion(NamedZoom(), {"size": values["size"]}, GRID)
    with pytest.raises(ValueError, match="frame axis of all leaves"):
        mj.Motion(NamedZoom(), values | {"size": np.zeros(3)}, GRID)


@slow
def test_a_pytree_is_fitted_as_its_flat_twin_is(phantom, kspace, tmp_path):
    tree, flat = (mj.reconstruct(phantom.reference, kspace, model) for model in (NamedZoom(), Zoom()))
    assert np.allclose(tree.motion.parameters["shift"], flat.motion.parameters[:, 1:], atol=0.02)
    assert np.allclose(tree.uncertainty([[0, 0]]), flat.uncertainty([[0, 0]]), rtol=0.05)
    mj.report(tree, tmp_path / "report.html")


def test_a_hook_may_be_static_or_compiled():
    model = subclass(
        Zoom, feature_size=staticmethod(lambda grid: 30.0), affine_map=eqx.filter_jit(FastZoom.affine_map)
    )()
    assert np.allclose(mj.Motion(model, [[0.5, 1, 2]], GRID).matrix, 1.5 * np.eye(2))


def test_a_penalty_counts_by_its_role_and_not_by_its_class():
    def factors(*penalties):
        return preconditioner(mj.BSpline(count=6), GRID, penalties).factors

    def cost(self, field):
        return jnp.mean(field.derivative(0, 0) ** 2)

    assert factors(mj.Bending(2.0)).min() < 0.5 * factors().min()
    assert np.array_equal(factors(subclass(mj.Bending)(2.0)), factors(mj.Bending(2.0)))
    assert np.array_equal(factors(subclass(mj.Penalty, __call__=cost, role="bending")(2.0)), factors(mj.Bending(2.0)))
    assert np.array_equal(factors(subclass(mj.Penalty, __call__=cost)(2.0)), factors())


@pytest.mark.parametrize(
    ("function", "option", "hint"),
    [
        (mj.reconstruct, "penalty", "did you mean 'penalties'"),
        (mj.reconstruct, "optimizer", "did you mean 'optimiser'"),
        (mj.reconstruct, "batchsize", "did you mean 'batch_size'"),
        (mj.reconstruct, "xyz", "see the options of motusjax.Problem"),
        (mj.reconstruct_raw, "iteration", "did you mean 'iterations'"),
        (mj.reconstruct_raw, "round", "did you mean 'rounds'"),
        (mj.choose_penalties, "level", "did you mean 'levels'"),
        (mj.choose_penalties, "factor", "did you mean 'factors'"),
    ],
)
def test_a_mistyped_option_suggests_the_right_one(function, option, hint, phantom, kspace):
    with pytest.raises(TypeError, match=f"no option '{option}': {hint}"):
        function(phantom.reference, kspace[np.zeros(40, int)], mj.BSpline(), **{option: 1})
