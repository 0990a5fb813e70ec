"""Read the shapes in a vector file of any format. pyogrio reads shapefiles and GeoPackages."""

import sqlite3
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.io.formats.geo import crs_from_text
from ahnseg.io.image_file import import_extra, require_whole
from ahnseg.io.source import Source
from ahnseg.labels.features import Feature, Vectors
from ahnseg.labels.geojson import read_geojson

Layers = str | Sequence[str] | None
# GDAL goes by a file's content, and some other formats could make it open any file or address.
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3"}
_REAL_TABLES = "SELECT name FROM sqlite_master WHERE type = 'table'"
_LAYERS = "SELECT table_name, geometry_type_name = 'GEOMETRY' AND z + m FROM gpkg_geometry_columns"
_CONTENTS = {"identifier", "description", "last_change", "min_x", "min_y", "max_x", "max_y"}


def list_layers(given: Layers) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given or ())


def read_vectors(source: Source, layers: Sequence[str] = ()) -> Vectors:
    """Read a file's features that have a geometry. Of several layers, all are read by default."""
    suffix = source.path.suffix.lower()
    with error_context(source), shape_errors_explained():
        if suffix in _SIGNATURES:
            found = _read_with_gdal(source, suffix, layers)
        elif suffix in (".roi", ".zip"):
            from ahnseg.labels.imagej_rois import read_rois  # Shapely is slow to import

            found = read_rois(source)
        else:
            found = read_geojson(source)
        found.features = [f for f in found.features if f.geometry and not f.geometry.is_empty]
        if not found.features:
            raise AhnsegError("holds no shapes; draw some, and save it again")
    return found


@contextmanager
def shape_errors_explained() -> Iterator[None]:
    try:
        yield
    except (AhnsegError, MemoryError):
        raise
    except Exception as error:  # the readers share no base class
        raise AhnsegError(
            f"is damaged, or has shapes that cannot be read ({error}); export it again, as plain "
            "polygons, lines or points"
        ) from error


def _read_with_gdal(source: Source, suffix: str, wanted: Sequence[str]) -> Vectors:
    import_extra("pyogrio", "a shapefile or a GeoPackage", "gis")
    with source.open() as stream:
        if not (start := stream.read(28)).startswith(_SIGNATURES[suffix]):
            raise AhnsegError(f"is damaged, or is not a {suffix} file; export it again")
    if "!" in str(source.path.absolute()):  # which pyogrio takes for a file within an archive
        source = source.packed()
    with source.local_path() as path, warnings.catch_warnings(action="ignore"):
        if suffix == ".gpkg":
            return Vectors(list(_read_geopackage(path, wanted)))
        if not (source.sidecar(".dbf") and source.sidecar(".shx")):
            raise AhnsegError("has no .dbf file or no .shx file beside it; copy those too")
        require_whole(source, 2 * int.from_bytes(start[24:]))  # GDAL would skip the lost shapes
        if not source.sidecar(".cpg"):  # GDAL would take UTF-8 for Latin-1
            with suppress(UnicodeError):
                return Vectors(list(_read_layer(path, None, "UTF-8")))
        return Vectors(list(_read_layer(path)))


def _read_geopackage(path: Path, wanted: Sequence[str]) -> Iterator[Feature]:
    with (
        closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database,
        TemporaryDirectory() as folder,
    ):
        # A view could run any query, and for any time.
        tables = {row[0] for row in database.execute(_REAL_TABLES)}
        layers = database.execute(_LAYERS).fetchall() if "gpkg_geometry_columns" in tables else []
        if not (names := [name for name, _ in layers if name in tables]):
            raise AhnsegError("has no layer of shapes; if it holds a raster, export it as GeoTIFF")
        if wanted and names[1:] and not set(wanted) & set(names):
            listed = ", ".join(map(repr, names))
            raise AhnsegError(f"has no layer {wanted[0]!r}; give {param('layer')} one of {listed}")
        # pyogrio refuses a layer of mixed shapes with heights, and GDAL a bare list of contents.
        columns = {row[1] for row in database.execute("PRAGMA table_info(gpkg_contents)")}
        if any(is_mixed_3d for _, is_mixed_3d in layers) or not columns >= _CONTENTS:
            with closing(sqlite3.connect(path := Path(folder, "copy.gpkg"))) as copy, copy:
                database.backup(copy)
                copy.execute("UPDATE gpkg_geometry_columns SET z = 0, m = 0")
                for column in _CONTENTS - columns:
                    copy.execute(f"ALTER TABLE gpkg_contents ADD COLUMN {column}")
        for name in [name for name in names if name in wanted] or names:
            yield from _read_layer(path, name)


def _read_layer(
    path: Path, layer: str | None = None, encoding: str | None = None
) -> Iterator[Feature]:
    import shapely
    from pyogrio.raw import read

    said, _, shapes, columns = read(path, layer=layer, encoding=encoding, force_2d=True)
    is_defined = said["crs"] and "undefined" not in said["crs"][:40].lower()
    crs = crs_from_text(said["crs"]) if is_defined else None
    for geometry, *cells in zip(
        shapely.from_wkb(shapes, "fix"), *(c.tolist() for c in columns), strict=True
    ):
        yield Feature(geometry, dict(zip(said["fields"], cells, strict=True)), crs, layer or "")
