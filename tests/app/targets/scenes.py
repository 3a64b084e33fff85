"""Balls, doses and DICOM-RT files in patient coordinates, made without the code under test."""

import itertools

import numpy as np
from pydicom import dataset as datasets
from pydicom import uid
from scipy.spatial.transform import Rotation

import motusjax as mj
from tests.io import results
from tests.io.test_dicom import dataset, numbers

FRAME, STUDY = "1.2.3.50", "1.2.3.40"
TILTED = Rotation.from_rotvec([-0.4, 0.3, 0.1]).as_matrix()[[2, 0, 1]] * [[1], [-1], [1]]


def places(image):
    """The LPS position of each voxel."""
    return results.lps(image, image.grid.points.reshape(-1, len(image.shape))).reshape(*image.shape, 3)


def painted(function, centre=results.PLACE.centre, shape=(30, 34, 24), spacing=(1.5, 1.25, 2.0), axes=TILTED):
    blank = mj.Image(np.zeros(shape), spacing, mj.Geometry(centre, axes))
    return mj.Image(function(places(blank)), spacing, blank.geometry)


def ball(centre, radius):
    return lambda points: np.linalg.norm(points - centre, axis=-1) < radius


def gaussian(centre, variance=30.0):
    return lambda points: 60 * np.exp(-((points - centre) ** 2).sum(-1) / (2 * variance))


def centre_of(image):
    return np.average(places(image).reshape(-1, 3), 0, np.ravel(image.array))


def shifted(shifts, reference=None, **figures):
    """A result that translates by LPS `shifts`."""
    reference = reference or results.reference()
    ndim = len(reference.shape)
    along = np.array(shifts, float) @ np.array(reference.geometry.axes).T[:, :ndim]
    return results.result_of(mj.Rigid(), np.pad(along, ((0, 0), (2 * ndim - 3, 0))), reference, **figures)


def circle(centre, radius, axes=None, corners=90):
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    return centre + radius * np.c_[np.cos(angles), np.sin(angles)] @ (np.eye(3) if axes is None else axes)[:2]


def sliced_ball(centre, radius, gap=2.0, axes=None):
    normal, heights = np.eye(3)[2] if axes is None else axes[2], gap * np.arange(-(radius // gap), radius // gap + 1)
    return [circle(centre + h * normal, np.sqrt(radius**2 - h**2), axes) for h in heights if abs(h) < radius]


def save(path, file, syntax=uid.ImplicitVRLittleEndian, **fields):
    file.update({"PatientID": "ID-731", "StudyInstanceUID": STUDY, "SeriesInstanceUID": "1.2.3.60"} | fields)
    file.SOPInstanceUID, file.file_meta = uid.generate_uid(None, [str(path)]), datasets.FileMetaDataset()
    file.file_meta.TransferSyntaxUID = syntax
    file.save_as(path, enforce_file_format=True)
    return path


def write_rtstruct(path, structures, frame=FRAME, kinds=("CLOSED_PLANAR",), **options):
    kinds = itertools.cycle(kinds)

    def contour(corners):
        kind = "POINT" if len(corners) == 1 else next(kinds)
        return dataset(ContourGeometricType=kind, NumberOfContourPoints=len(corners), ContourData=numbers(corners))

    file = dataset(SOPClassUID=uid.RTStructureSetStorage, Modality="RTSTRUCT", SpecificCharacterSet="ISO_IR 192")
    file.StructureSetROISequence = [
        dataset(ROINumber=7 + n, ROIName=name, ReferencedFrameOfReferenceUID=frame) for n, name in enumerate(structures)
    ]
    file.ROIContourSequence = [
        dataset(ReferencedROINumber=7 + n, ContourSequence=list(map(contour, contours)))
        for n, contours in enumerate(structures.values())
    ][::-1]
    return save(path, file, **options)


def write_rtdose(path, function, origin, offsets, frame=FRAME, absolute=False, **fields):
    x, y, z = np.meshgrid(2.0 * np.arange(20), 2.5 * np.arange(16), offsets, indexing="ij")
    stored = np.round(function(origin + np.stack([x, y, z], -1)) / 1e-6).astype("<u4").T
    file = dataset(SOPClassUID=uid.RTDoseStorage, Modality="RTDOSE", DoseGridScaling=1e-6, DoseUnits="GY")
    file.update(dataset(NumberOfFrames=len(offsets), Rows=16, Columns=20, SamplesPerPixel=1, PixelRepresentation=0))
    file.update(dataset(BitsAllocated=32, BitsStored=32, HighBit=31, PhotometricInterpretation="MONOCHROME2"))
    file.update(dataset(ImagePositionPatient=numbers(origin), ImageOrientationPatient=[1, 0, 0, 0, 1, 0]))
    file.GridFrameOffsetVector, file.PixelSpacing = numbers(np.add(offsets, absolute * origin[2])), [2.5, 2.0]
    return save(path, file, FrameOfReferenceUID=frame, PixelData=stored.tobytes(), **fields)
