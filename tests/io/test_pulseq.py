import re
import warnings

import numpy as np
import pypulseq as pp
import pytest

import motusjax as mj
from motusjax import io
from tests.io import scans
from tests.io.scans import mismatch
from tests.io.twix import block, protocol, write_dat

IMAGE = scans.slice_image()
FOV = IMAGE.grid.fov
# Pulseq samples in the middle of each dwell time.
K = ((scans.lattice(IMAGE.shape, 1.0) + np.array([0.5, 0])) / FOV).reshape(24, 20, 2).swapaxes(0, 1)
PROTOCOL = protocol((64, 64, 1), FOV, tSequenceFileName='"%CustomerSeq%\\pulseq"')


def write_sequence(path, *, axes="xy", frequencies=(0,), repetitions=1, noise=False):
    sequence, read = pp.Sequence(), pp.make_trapezoid(axes[0], flat_area=24e3 / FOV[0], flat_time=2.4e-3)
    adc = pp.make_adc(24, duration=read.flat_time, delay=read.rise_time)
    if noise:
        sequence.add_block(adc, pp.make_delay(3e-3))
    for repetition, y, frequency in ((r, y, f) for r in range(repetitions) for y in range(20) for f in frequencies):
        labels = [pp.make_label("REP", "SET", repetition)] * (repetitions > 1)
        sequence.add_block(pp.make_block_pulse(0.2, duration=1e-3, freq_offset=frequency, use="excitation"), *labels)
        areas = (-read.area / 2, (y - 10) * 1e3 / FOV[1])
        sequence.add_block(
            *(pp.make_trapezoid(a, area=area, duration=2e-3) for a, area in zip(axes, areas, strict=True))
        )
        sequence.add_block(read, adc)
    sizes = dict(zip(axes, FOV / 1000, strict=True))
    sequence.set_definition("FOV", [sizes.get(axis, 0.005) for axis in "xyz"])
    with warnings.catch_warnings(action="ignore"):
        sequence.write(str(path))
    return path


@pytest.fixture(scope="module")
def sequence(tmp_path_factory):
    return write_sequence(tmp_path_factory.mktemp("pulseq") / "a.seq")


def samples(image=IMAGE, k=K):
    return scans.signal(image, k.reshape(-1, 2)).reshape(20, 24)


def write_scan(folder, lines):
    """The interpreter counts the readouts, and knows nothing else about them."""
    return write_dat(folder / "a.dat", ("pulseq", PROTOCOL, [block(line, Lin=n) for n, line in enumerate(lines)]))


def test_the_sequence_gives_the_coordinates_and_the_grid(tmp_path, sequence):
    path = write_scan(tmp_path, samples())
    view = io.read_field_of_view(path, trajectory=sequence)
    assert view.shape == IMAGE.shape and np.allclose(view.spacing, IMAGE.spacing)
    for reference in (view, IMAGE):
        np.testing.assert_allclose(
            io.read_kspace(path, reference, trajectory=sequence).trajectory, K.reshape(-1, 2), atol=1e-6
        )
    with pytest.raises(ValueError, match=r"\.seq file"):
        io.read_kspace(path, IMAGE)
    assert "20, with 480 samples" in io.describe(sequence)


@pytest.mark.parametrize("flips", [(-1, 1), (1, -1), (-1, -1)])
def test_the_reference_tells_how_the_interpreter_played_the_axes(tmp_path, sequence, flips):
    kspace = io.read_kspace(write_scan(tmp_path, samples(k=K * flips)), IMAGE, trajectory=sequence)
    assert mismatch(kspace, IMAGE) < 1e-3


def test_noise_slices_and_repetitions_that_only_the_sequence_knows(tmp_path):
    sequence = write_sequence(tmp_path / "a.seq", frequencies=(900, -900), repetitions=2, noise=True)
    other = scans.slice_image(seed=3)
    lines = np.stack([samples(), samples(other)], 1).reshape(-1, 24)
    path = write_scan(tmp_path, [np.ones(24), *lines, *lines])
    with pytest.raises(ValueError, match="more than one slice"):
        io.read_kspace(path, trajectory=sequence)
    for index, image in enumerate([other, IMAGE]):
        kspace = io.read_kspace(path, trajectory=sequence, select={"slice": index})
        assert (kspace.samples.shape, kspace.noise.shape) == ((2, 1, 480), (1, 24))
        assert mismatch(kspace, image, 1) < 1e-3


def test_a_slice_in_another_plane_of_the_sequence(tmp_path):
    sequence, path = write_sequence(tmp_path / "a.seq", axes="xz"), write_scan(tmp_path, samples())
    view = io.read_field_of_view(path, trajectory=sequence)
    np.testing.assert_allclose(view.geometry.axes[:2], [[-1, 0, 0], [0, 0, 1]], atol=1e-6)
    assert mismatch(io.read_kspace(path, view, trajectory=sequence), IMAGE) < 1e-3


def test_other_files_of_samples(tmp_path, sequence):
    head = scans.header((64, 64), FOV)
    np.save(tmp_path / "lines.npy", samples())
    np.save(tmp_path / "coils.npy", samples()[None])
    scans.write_cfl(tmp_path / "a", samples().T[None])
    scans.write_raw(tmp_path / "halves.h5", head, [scans.readout(half) for half in samples().reshape(-1, 12)])
    for path in set(tmp_path.iterdir()) - {tmp_path / "a.hdr"}:
        kspace = io.read_kspace(path, IMAGE, trajectory=sequence)
        assert kspace.samples.shape == (1, 1, 480) and mismatch(kspace, IMAGE) < 1e-3


def test_another_scan_s_or_a_damaged_sequence_is_refused(tmp_path, sequence):
    for lines in (samples()[:19], np.ones((20, 32))):
        with pytest.raises(ValueError, match="different scans"):
            io.read_kspace(write_scan(tmp_path, lines), trajectory=sequence)
    path, text, copy = write_scan(tmp_path, samples()), sequence.read_text(), tmp_path / "b.seq"
    copy.write_bytes(text[: text.index("[SIGNATURE]")].strip().replace("\n", "\r\n").encode("utf-8-sig"))
    assert mismatch(io.read_kspace(path, trajectory=copy), IMAGE) < 1e-3
    for end in ("[BLOCKS]", "[ADC]", "[SHAPES]", "num_samples"):
        copy.write_text(text[: text.index(end) + 20])
        with pytest.raises(ValueError, match=r"b\.seq"):
            io.read_kspace(path, trajectory=copy)


def test_the_command_takes_the_grid_from_the_sequence(tmp_path, sequence):
    from argparse import Namespace

    from motusjax._cli.reconstruct import read_grid

    given = Namespace(reference=None, field_of_view=None, select=None, trajectory=sequence)
    given.kspace = write_scan(tmp_path, samples())
    assert isinstance(grid := read_grid(given), mj.Image) and grid.shape == IMAGE.shape


STEP = 1e3 / FOV  # cycles/m
READ = pp.make_trapezoid("x", flat_area=24 * STEP[0], flat_time=2.4e-3)
ADC = pp.make_adc(24, duration=READ.flat_time, delay=READ.rise_time)


def pulse(degrees, use="excitation", **options):
    return [pp.make_block_pulse(np.radians(degrees), duration=1e-3, use=use, **options)]


def lobes(**areas):
    return [pp.make_trapezoid(axis, area=area, duration=3e-3) for axis, area in areas.items()]


def written(path, blocks, **definitions):
    sequence = pp.Sequence()
    for events in blocks:
        sequence.add_block(*events)
    for name, value in ({"FOV": [*FOV / 1000, 0.005]} | definitions).items():
        sequence.set_definition(name, value)
    with warnings.catch_warnings(action="ignore"):
        sequence.write(str(path))
    return path


def as_format_1_4(text):
    for name, kept in (("RF", (0, 1, 2, 3, 4, 6, 9, 10)), ("ADC", (0, 1, 2, 3, 6, 7))):
        rows = re.search(rf"(?s)\[{name}\]\n(.*?)\n\n", text)[1]
        text = text.replace(rows, "\n".join(" ".join(np.array(row.split())[list(kept)]) for row in rows.splitlines()))
    return text.replace("minor 5", "minor 4")


def gradient_echo(flip=15, before=(), after=()):
    lines = ([pulse(flip), lobes(x=-READ.area / 2, y=y * STEP[1]), [READ, ADC], *after] for y in range(-10, 10))
    return [events for line in lines for events in (*before, *line)]


def spin_echo(flips, crusher=0, before=(), excitation=90, dummies=0):
    blocks = []
    for shot in range(-dummies, 20 // len(flips)):
        blocks += [*before, pulse(excitation), lobes(x=READ.area / 2, z=crusher)]
        for echo, flip in enumerate(flips):
            y = (max(shot, 0) * len(flips) + echo - 10) * STEP[1]
            refocusing = pulse(flip, "refocusing", phase_offset=np.pi / 2) if np.isscalar(flip) else flip
            blocks += [refocusing, lobes(y=y, z=crusher), [READ, ADC][: 1 + (shot >= 0)], lobes(y=-y, z=crusher)]
    return blocks


SPOILER = lobes(x=300, z=500)
FAT = [pulse(110, "saturation", freq_offset=-420), SPOILER]
INVERSION = [pulse(180, "inversion"), SPOILER]
T2_PREPARATION = [*(pulse(flip, "preparation") for flip in (90, 180, 180, 90)), SPOILER]
ADIABATIC = [pp.make_adiabatic_pulse("hypsec", use="refocusing")]
SEQUENCES = {
    "spin echo": spin_echo([180]),
    "spin echo from 110 degrees": spin_echo([180], 200, excitation=110),
    "phase encoding before 120 degrees": [
        events
        for y in np.arange(-10, 10) * STEP[1]
        for events in (pulse(90), lobes(y=-y), pulse(120, "refocusing"), lobes(x=-READ.area / 2), [READ, ADC])
    ],
    "adiabatic refocusing": spin_echo([ADIABATIC], 200),
    "TSE": spin_echo([180] * 4, 200, dummies=1),
    "TSE of 120 degrees without crushers": spin_echo([120] * 5),
    "TSE of 60 degrees": spin_echo([60] * 5, 200, FAT, dummies=1),
    "variable flip angles": spin_echo([140, 80, 45, 30, 25, 30, 40, 60, 90, 120], 200),
    "a preparation pulse like the excitation": spin_echo([160] * 4, 0, [pulse(90, "preparation"), SPOILER]),
    "FLAIR": spin_echo([150] * 4, 200, INVERSION + FAT),
    "unspoiled gradient echo": gradient_echo(90),
    "gradient echo of 120 degrees": gradient_echo(120, FAT),
    "inversion": gradient_echo(before=INVERSION),
    "fat saturation": gradient_echo(90, FAT),
    "T2 preparation": gradient_echo(before=T2_PREPARATION),
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_the_use_of_each_pulse_is_found_where_the_file_does_not_state_it(tmp_path, name):
    text, path = written(tmp_path / "a.seq", SEQUENCES[name]).read_text(), write_scan(tmp_path, samples())
    for version in (text, as_format_1_4(text), re.sub(r"(?m) [erisp]$", " u", text)):
        (tmp_path / "a.seq").write_text(version)
        k = io.read_kspace(path, trajectory=tmp_path / "a.seq").trajectory
        np.testing.assert_allclose(k, K.reshape(-1, 2), atol=1e-5)


@pytest.mark.parametrize("kind", ["monopolar", "bipolar", "spin"])
def test_echoes_without_a_label_are_contrasts(tmp_path, kind):
    blocks, back = [], pp.scale_grad(READ, -1)
    for y in np.arange(-10, 10) * STEP[1]:
        if kind == "spin":
            echo = [pulse(180, "refocusing"), lobes(y=y), [READ, ADC], lobes(y=-y)]
            blocks += [pulse(90), lobes(x=READ.area / 2), *echo * 3]
        else:
            second = [[back, ADC]] if kind == "bipolar" else [lobes(x=-READ.area), [READ, ADC], lobes(x=-READ.area)]
            blocks += [pulse(15), lobes(x=-READ.area / 2, y=y), [READ, ADC], *second, [READ, ADC]]
    sequence, images = written(tmp_path / "a.seq", blocks), [scans.slice_image(seed) for seed in range(3)]
    echoes = [samples(image, K[:, ::-1] if (kind, n) == ("bipolar", 1) else K) for n, image in enumerate(images)]
    path = write_scan(tmp_path, np.stack(echoes, 1).reshape(-1, 24))
    with pytest.raises(ValueError, match="more than one contrast"):
        io.read_kspace(path, trajectory=sequence)
    for index, image in enumerate(images):
        kspace = io.read_kspace(path, trajectory=sequence, select={"contrast": index})
        assert kspace.samples.size == 480 and mismatch(kspace, image) < 1e-3


def test_epi_that_reads_its_centre_line_again_as_a_navigator_is_one_contrast(tmp_path):
    lines = [[READ, ADC], [pp.scale_grad(READ, -1), ADC]]
    blocks = [pulse(90), lobes(x=-READ.area / 2), *lines, lobes(y=-10 * STEP[1])]
    blocks += [events for y in range(20) for events in (lines[y % 2], lobes(y=STEP[1]))]
    kspace = io.read_kspace(write_scan(tmp_path, np.ones((22, 24))), trajectory=written(tmp_path / "a.seq", blocks))
    assert kspace.samples.size == 22 * 24


@pytest.mark.parametrize(
    ("mapping", "phase", "read"),
    [("TRA", (0, 1, 0), (-1, 0, 0)), ("SAG", (0, 1, 0), (0, 0, 1)), ("COR", (1, 0, 0), (0, 0, -1))],
)
def test_each_orientation_mapping_keeps_x_y_and_z_on_the_same_gradients(tmp_path, caplog, mapping, phase, read):
    from scipy.spatial.transform import Rotation

    fov, normal = np.array([FOV[0], 128, 96]), np.cross(phase, read)
    places = [(y * 1e3 / fov[1], z * 1e3 / fov[2]) for y in range(-2, 2) for z in range(-3, 3)]
    blocks = [events for y, z in places for events in (pulse(9), lobes(x=-READ.area / 2, y=y, z=z), [READ, ADC])]
    sequence = written(tmp_path / "a.seq", blocks, FOV=fov / 1000, OrientationMapping=mapping)
    quaternion = np.roll(Rotation.from_matrix(np.c_[phase, read, normal]).as_quat(), 1)
    text = protocol((8, 8, 8), np.abs([read, phase, normal]) @ fov, tSequenceFileName='"pulseq"')
    path = write_dat(tmp_path / "a.dat", ("pulseq", text, [block(np.ones(24), quaternion=quaternion) for _ in places]))
    view = io.read_field_of_view(path, trajectory=sequence)
    np.testing.assert_allclose([view.geometry.centre, *view.geometry.axes], np.eye(4, 3, -1) * [-1, 1, 1], atol=1e-6)
    assert view.shape == (24, 4, 6) and np.allclose(view.grid.fov, fov) and not caplog.text


@pytest.mark.parametrize("counter", ["Set", "Seg"])
def test_a_long_event_that_is_stored_in_pieces_is_one_readout(tmp_path, sequence, counter):
    pieces = [block(piece, **{counter: n % 3}) for n, piece in enumerate(samples().reshape(-1, 8))]
    path = write_dat(tmp_path / "a.dat", ("pulseq", PROTOCOL, pieces))
    kspace = io.read_kspace(path, trajectory=sequence, readouts_per_frame=10)
    assert kspace.samples.shape == (2, 1, 240) and mismatch(kspace, IMAGE, 1) < 1e-3


@pytest.mark.parametrize("runs", [1, 2, 3])
def test_readouts_of_only_the_first_or_the_last_run(tmp_path, runs):
    once, noise = ([pp.make_label(name, "SET", value) for value in range(3)] for name in ("ONCE", "NOISE"))
    blocks = [[ADC, once[1]], [once[0]], *gradient_echo(), [ADC, once[2], noise[1]]]
    path = write_scan(tmp_path, [np.ones(24), *np.tile(samples(), (runs, 1)), np.ones(24)])
    kspace = io.read_kspace(path, trajectory=written(tmp_path / "a.seq", blocks), readouts_per_frame=20)
    assert kspace.samples.shape == (runs, 1, 480) and mismatch(kspace, IMAGE, runs - 1) < 1e-3
    np.testing.assert_array_equal(kspace.noise, np.ones((1, 48)))


def test_what_moves_no_sample_is_passed_over(tmp_path):
    copy, path = tmp_path / "a.seq", write_scan(tmp_path, samples())
    text = written(copy, gradient_echo(before=[[pp.make_label("PMC", "SET", 1)]])).read_text()
    shims = re.sub(r"(?s)extension LABELSET (\d+)\n.*?\n\n", r"extension RF_SHIMS \1\n1 2 1 0 1 1.57\n\n", text)
    unused = as_format_1_4(text).replace("[TRAP]", "[GRADIENTS]\n99 1000 1 3 0\n\n[TRAP]")
    for version in (text.replace("PMC", "OFF"), shims, unused, text.replace(" ", "\t")):
        copy.write_text(version)
        assert version != text and mismatch(io.read_kspace(path, trajectory=copy), IMAGE) < 1e-3
    copy.write_text(shims.replace("RF_SHIMS", "ROTATIONS"))
    with pytest.raises(ValueError, match="extension ROTATIONS"):
        io.read_kspace(path, trajectory=copy)


def test_a_sequence_that_is_cut_anywhere_is_refused(tmp_path):
    path = written(tmp_path / "a.seq", gradient_echo(before=[[pp.make_label("REP", "INC", 1)]])[:8])
    text = path.read_text()
    shapes, end = text.index("[SHAPES]"), len(text[: text.index("[SIGNATURE]")].rstrip())
    for length in [*range(30, shapes, 11), *range(shapes, text.rindex("\n", 0, end) + 1)]:
        path.write_text(text[:length])
        with pytest.raises(ValueError, match=r"a\.seq .*truncated"):
            io.describe(path)
