"""A map stays where it was on the ground, and a microscope's stack keeps its axes and its size on the slide."""

import io
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image

pytestmark = pytest.mark.usefixtures("lanczos_models")

PIXELS = np.random.default_rng(0).integers(0, 4096, (3, 2, 6, 10), dtype=np.uint16)
AREA, POINT = 1, 2
PLACES = {
    "pixel size": {33550: (10, 20, 0), 33922: (0, 0, 0, 500_000, 4_600_000, 0)},
    "inner tie point": {33550: (10, 20, 0), 33922: (3, 2, 0, 500_000, 4_600_000, 0)},
    "tie points": {33922: (0, 0, 0, 100, 200, 0, 9, 1, 0, 190, 230, 0, 2, 5, 0, 150, 90, 0)},
    "matrix": {34264: (8, 3, 0, 1000, 2, -9, 0, 7000, 0, 0, 0, 0, 0, 0, 0, 1)},
}
SIZES = [{"scale": 2}, {"scale": 2.7}, {"width": 25, "height": 31}]


def geo_tags(place, raster_type=AREA):
    keys = (1, 1, 0, 2, 1025, 0, 1, raster_type, 1026, 34737, 4, 0)
    numbers = [(code, "d", len(values), values, False) for code, values in place.items()]
    return [*numbers, (34735, "H", len(keys), keys, False), (34737, "s", 0, "UTM|", False)]


def corners(path):
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        value = {code: np.ravel(page.tags.valueof(code, ())) for code in (33550, 33922, 34264, 34735)}
    raster = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * page.shape[1::-1] - 0.5 * (value[34735][7] == POINT)
    points = value[33922].reshape(-1, 6)
    if len(value[34264]):
        matrix = value[34264].reshape(4, 4)
        return raster @ matrix[:2, :2].T + matrix[:2, 3]
    if len(value[33550]):
        return points[0, 3:5] + (raster - points[0, :2]) * value[33550][:2] * (1, -1)
    return np.c_[raster, np.ones(4)] @ np.linalg.solve(np.c_[points[:, :2], np.ones(3)], points[:, 3:5])


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize("raster_type", [AREA, POINT])
@pytest.mark.parametrize("place", PLACES)
def test_the_corners_stay_on_the_ground(upscale, caplog, place, raster_type, size):
    saving = {"extratags": geo_tags(PLACES[place], raster_type), "byteorder": ">"}
    output = upscale(PIXELS[0, 0], ".tif", saving=saving, **size)
    np.testing.assert_allclose(corners(output), corners(output.with_stem("in")), rtol=0, atol=1e-6)
    assert tifffile.TiffFile(output).geotiff_metadata["GTCitationGeoKey"] == "UTM"
    assert not caplog.text


def test_a_map_goes_through_jpeg_2000_and_is_missed_in_png(upscale, caplog):
    first = upscale(PIXELS[0, 0], ".tif", ".jp2", {"extratags": geo_tags(PLACES["matrix"], POINT)})
    expected = corners(first.with_name("in.tif"))
    np.testing.assert_allclose(corners(upscale(first.read_bytes(), ".jp2", ".tif")), expected)
    upscale(first.read_bytes(), ".jp2", ".png")
    assert caplog.messages == [f"{first.with_stem('in')}: PNG cannot hold the georeferencing, so it is left out"]


def test_a_map_keeps_its_mask_camera_model_and_band_names_but_no_overviews(upscale):
    named = '<Item name="DESCRIPTION" sample="0">a &amp; b</Item>'
    gdal = f'<GDALMetadata>{named}<Item name="STATISTICS_MEAN" sample="0">3</Item></GDALMetadata>'
    tags, file = [*geo_tags({50844: tuple(range(92))}), (42112, "s", 0, gdal, False)], io.BytesIO()
    with tifffile.TiffWriter(file) as writer:
        writer.write(PIXELS[0, 0], extratags=tags, metadata=None)
        writer.write(np.ones((6, 10), bool), subfiletype=4, photometric="mask", metadata=None)
        writer.write(PIXELS[0, 0, ::2, ::2], subfiletype=1, metadata=None)
    image, mask = tifffile.TiffFile(upscale(file.getvalue(), ".tif", width=20, height=18)).pages
    assert mask.is_mask and mask.shape == (18, 20) and mask.asarray().all()
    assert image.tags[42112].value == f"<GDALMetadata>{named}</GDALMetadata>"
    assert list(image.tags[50844].value[:10]) == [0, 1, 2 * 3 + 1, 3 * 2 + 0.5, 4, 5, 6, 7 * 3, 8 * 2, 9]


def test_a_world_file_follows_its_picture(upscale, tmp_path, caplog):
    (tmp_path / "in.pgw").write_text("10\n0\n0\n-10\n105\n195\n")
    (tmp_path / "in.prj").write_text("UTM")
    upscale(Image.new("L", (4, 4)), ".png", ".jpg")
    assert np.loadtxt(tmp_path / "out.jgw").tolist() == [5, 0, 0, -5, 102.5, 197.5]
    assert (tmp_path / "out.prj").read_text() == "UTM"
    (tmp_path / "out.prj").write_text("other")
    upscale(Image.new("L", (4, 4)), ".png", ".jpg")
    assert (tmp_path / "out.prj").read_text() == "other" and "another projection" in caplog.text


def ome_with(edit):
    description = tifffile.OmeXml(UUID="urn:uuid:own")
    description.addimage("uint16", PIXELS.shape, (6, 1, 1, 6, 10, 1), axes="ZCYX", PhysicalSizeX=0.5)
    return {"description": edit(description.tostring(declaration=True)).encode(), "metadata": None}


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_ome_keeps_axes_names_and_units(upscale, caplog, size):
    names = ["DAPI µ", "<b> & \"c\" 'd'"]
    metadata = {"axes": "ZCYX", "PhysicalSizeX": 200, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.3}
    metadata |= {"PhysicalSizeZ": 1.5, "Channel": {"Name": names}}
    with tifffile.TiffFile(
        upscale(PIXELS, ".ome.tif", saving={"metadata": metadata, "byteorder": ">"}, **size)
    ) as tiff:
        series, pixels = tiff.series[0], ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
        assert (series.kind, series.axes, series.asarray().shape[:2]) == ("ome", "ZCYX", (3, 2))
    height, width = series.shape[2:]
    assert float(pixels.get("PhysicalSizeX")) * width == pytest.approx(2000)
    assert float(pixels.get("PhysicalSizeY")) * height == pytest.approx(1.8)
    assert (pixels.get("PhysicalSizeXUnit"), pixels.get("PhysicalSizeZ")) == ("nm", "1.5")
    assert [channel.get("Name") for channel in pixels.findall("{*}Channel")] == names
    assert not caplog.text


def test_ome_keeps_every_image_with_its_own_layout(upscale):
    file = io.BytesIO()
    with tifffile.TiffWriter(file, ome=True) as writer:
        writer.write(PIXELS[:, 0], photometric="rgb", planarconfig="separate", subifds=1)
        writer.write(PIXELS[:, 0, ::2, ::2], photometric="rgb", planarconfig="separate", subfiletype=1)
        writer.write(PIXELS[0, :, :5, :5], metadata={"axes": "TYX"})
    series = tifffile.TiffFile(upscale(file.getvalue(), ".ome.tif", width=20)).series
    assert [(each.axes, each.asarray().shape) for each in series] == [("SYX", (3, 12, 20)), ("TYX", (2, 20, 20))]


def test_ome_points_at_no_old_file_and_its_regions_move(upscale, caplog):
    links = '<TiffData IFD="0" PlaneCount="6"><UUID FileName="in.tif">urn:uuid:own</UUID></TiffData>'
    links += '<TiffData FirstT="1"><UUID FileName="other.tif">urn:uuid:other</UUID></TiffData>'
    region = '<ROI ID="ROI:0"><Union><Point ID="Shape:0" X="3" Y="1"/><Polygon Points="1,2 3,4"/></Union></ROI></OME>'
    saving = ome_with(lambda xml: xml.replace('<TiffData IFD="0" PlaneCount="6"/>', links).replace("</OME>", region))
    with tifffile.TiffFile(upscale(PIXELS, ".tif", saving=saving)) as tiff:
        assert tiff.asarray().shape == (3, 2, 12, 20) and "UUID" not in tiff.ome_metadata
        assert 'X="6.0" Y="2.0"' in tiff.ome_metadata and "2.0,4.0 6.0,8.0" in tiff.ome_metadata
    assert "each link to another file" in caplog.text


@pytest.mark.parametrize("entity", ['"secret"', 'SYSTEM "{folder}/note.txt"'])
def test_ome_entities_are_not_expanded(upscale, tmp_path, caplog, entity):
    (tmp_path / "note.txt").write_text("secret")
    start = f"<!DOCTYPE OME [<!ENTITY e {entity.format(folder=tmp_path)}>]><OME "
    saving = ome_with(
        lambda xml: xml.replace("<OME ", start).replace("<Pixels", "<Description>&e;</Description><Pixels")
    )
    output = upscale(PIXELS, ".tif", saving=saving)
    assert b"secret" not in output.read_bytes() and len(tifffile.TiffFile(output).pages) == 6
    assert "declares entities" in caplog.text


@pytest.mark.parametrize(("unit", "code"), [("um", 1), ("cm", 3)])
def test_imagej_keeps_axes_calibration_and_labels(upscale, caplog, unit, code):
    metadata = {"axes": "ZCYX", "unit": unit, "spacing": 1.5, "xorigin": 2.5, "Labels": list("abcdeµ")}
    saving = {"imagej": True, "metadata": metadata, "resolution": (4, 5), "resolutionunit": code, "byteorder": ">"}
    with tifffile.TiffFile(upscale(PIXELS, ".tif", saving=saving)) as tiff:
        assert (tiff.series[0].axes, tiff.asarray().shape) == ("ZCYX", (3, 2, 12, 20))
        assert (tiff.pages.first.resolution, tiff.pages.first.resolutionunit) == ((8, 10), code)
        assert [tiff.imagej_metadata[key] for key in ("unit", "spacing", "xorigin")] == [unit, 1.5, 5]
        assert tiff.imagej_metadata["Labels"] == metadata["Labels"]
    assert not caplog.text


def test_a_tinted_stack_keeps_its_intensities(upscale):
    green = np.outer([0, 257, 0], range(256)).astype(np.uint16)
    saving = {"imagej": True, "colormap": green, "metadata": {"axes": "TYX"}}
    with tifffile.TiffFile(upscale(np.full((2, 6, 10), 90, np.uint8), ".tif", saving=saving)) as tiff:
        assert np.array_equal(tiff.asarray(), np.full((2, 12, 20), 90))
        assert np.array_equal(tiff.pages.first.colormap, green)


def test_an_array_keeps_its_shape(upscale):
    series = tifffile.TiffFile(upscale(PIXELS, ".tif", saving={"metadata": {"axes": "TZYX"}})).series[0]
    assert (series.axes, series.asarray().shape) == ("TZYX", (3, 2, 12, 20))
