"""Settings for segmenting, and the TOML files that hold them."""

import json
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from ahnseg.errors import (
    LARGEST,
    AhnsegError,
    UsageError,
    check_name,
    error_context,
    require,
    within,
)
from ahnseg.inference.options import MAX_ITERATIONS, MAXFLOWS, METHODS, check_options
from ahnseg.io.npz import check_version
from ahnseg.io.text import read_text
from ahnseg.runtime.folders import presets_folder

FORMAT_VERSION = 2
MOST_EXPONENT = 8
STRUCTURES = ("unaries", "pixel-crf", "robust-pn", "two-layer", "full")
_SMOOTHING = ["pairwise", "contrast", "colour_cell"]
_SMOOTHING += [layer + part for layer in ("segment", "super_segment") for part in ("", "_edge")]
# The classifiers that each choice of `features` combines, the strongest first.
FEATURES = {
    "both": ("pretrained", "textons"),
    "textons": ("textons",),
    "pretrained": ("pretrained",),
}
NAMED_SCALES = ("fit", "native")
LEAST_FACTOR, MOST_FACTOR = 0.01, 16
_MOST_REGION_WEIGHT = 100
_SWITCHES = (
    "textons_as_fallback",
    "mirror",
    "shrink_superpixels",
    "certify",
    "tiles",
    "strict_regions",
    "sam",
)
# The sizes of each kind of segment, where neither the config nor a model sets them.
_DEFAULT_SCALES = {
    "slic_sizes": (22,),
    "felzenszwalb_scales": (250,),
    "colour_cell_sizes": (120, 120, 120),
}
SCALE_KEYS = tuple(_DEFAULT_SCALES)


@dataclass(frozen=True)
class Weights:
    """The strength of each kind of term; docs/model.md has the formulas."""

    pairwise: float = 0.0
    contrast: float = 0.0
    segment: float = 0.0
    segment_edge: float = 0.0
    segment_truncation: float = 0.45
    super_segment: float = 0.0
    super_segment_edge: float = 0.0
    super_segment_truncation: float = 0.45
    colour_cell: float = 0.0
    colour_cell_truncation: float = 0.49
    region_evidence: float = 1.0
    emphasis: float = 1.0
    class_balance: float = 1.0
    across_slices: float = 1.0

    @property
    def smooths(self) -> bool:
        """Whether any term links one pixel to another."""
        return any(getattr(self, name) for name in _SMOOTHING)

    def times(self, factor: float) -> "Weights":
        """Multiply every weight but the pixels' own by `factor`, to three digits."""
        return replace(self, **{n: float(f"{factor * vars(self)[n]:.3g}") for n in _SMOOTHING})


@dataclass(frozen=True, kw_only=True)
class Config:
    """How to build and solve an image's network. The fields are the keys of a config file.

    `weights` overrides, by name, the weights that the model learned for this `structure`.
    Sizes of segments that are left at None follow the model.
    """

    structure: str = "full"
    features: str = "both"
    textons_as_fallback: bool = False
    mirror: bool = True
    slic_sizes: tuple[float, ...] | None = None
    felzenszwalb_scales: tuple[float, ...] | None = None
    colour_cell_sizes: tuple[float, ...] | None = None
    shrink_superpixels: bool = True
    method: str = METHODS[0]
    maxflow: str = MAXFLOWS[0]
    max_iterations: int = MAX_ITERATIONS
    time_limit: float | None = None
    certify: bool = False
    tiles: bool = True
    scale: str | float | None = None
    keep_small: bool | None = None
    region_weight: float = 1.0
    strict_regions: bool = False
    sam: bool = False
    sam_folder: str | None = None
    weights: Mapping[str, float] = field(default_factory=dict)
    format_version: int = field(default=FORMAT_VERSION, compare=False)

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            object.__setattr__(self, key, _plain(value))
        object.__setattr__(self, "scale", check_scale(self.scale))
        check_version(self.format_version, FORMAT_VERSION)
        wanted = "true or false"
        require(isinstance(self.keep_small, bool | None), "keep_small", self.keep_small, wanted)
        check_name("structure", self.structure, STRUCTURES)
        check_name("features", self.features, FEATURES)
        check_options(self.method, self.maxflow, self.max_iterations, self.time_limit)
        for key in _SWITCHES:
            require(isinstance(getattr(self, key), bool), key, getattr(self, key), wanted)
        require(isinstance(self.sam_folder, str | None), "sam_folder", self.sam_folder, "a path")
        weight = self.region_weight
        require(
            within(weight, 0, _MOST_REGION_WEIGHT),
            "region_weight",
            weight,
            f"a number from 0 to {_MOST_REGION_WEIGHT}",
        )
        for key in SCALE_KEYS:
            scales = self.scales(key)
            valid = isinstance(scales, list | tuple) and all(within(s, 2) for s in scales)
            require(valid, key, scales, "a list of numbers from 2 up")
        if self.slic_sizes == self.felzenszwalb_scales == ():
            raise UsageError("slic_sizes and felzenszwalb_scales are both empty; give one a scale")
        require(isinstance(self.weights, Mapping), "weights", self.weights, "a table, [weights]")
        for key, value in self.weights.items():
            if key in vars(self):
                raise UsageError(f"{key} is not a weight; move it above the [weights] line")
            check_name("weight", key, [weight.name for weight in fields(Weights)])
            if key.endswith("truncation"):
                # From one half up, the hierarchy would no longer be consistent.
                require(within(value, 0.001, 0.499), key, value, "from 0.001 to 0.499")
            if key in ("emphasis", "class_balance"):
                require(within(value, 0, MOST_EXPONENT), key, value, f"from 0 to {MOST_EXPONENT}")
            require(within(value, 0), key, value, f"a number from 0 to {LARGEST:.0e}")

    def scales(self, key: str) -> tuple[float, ...]:
        """Return the sizes for one of SCALE_KEYS, or the usual ones if they are not set."""
        return _DEFAULT_SCALES[key] if (own := getattr(self, key)) is None else own


def check_scale(scale: Any) -> str | float | None:
    """Check a scale, and return None, one of NAMED_SCALES or a factor, which may come as text."""
    if scale is None or (isinstance(scale, str) and scale.lower() in NAMED_SCALES):
        return scale and scale.lower()
    if isinstance(scale, str):
        with suppress(ValueError):
            scale = float(scale)
    wanted = f"fit, native or a factor from {LEAST_FACTOR} to {MOST_FACTOR}"
    require(within(scale, LEAST_FACTOR, MOST_FACTOR), "scale", scale, wanted)
    return float(scale)


def load_config(source: str | Path) -> Config:
    """Read settings.

    Args:
        source: The path of a TOML file, or a preset's name.

    Returns:
        A Config.

    Example:
        >>> ahnseg.load_config("fast").structure
        'two-layer'
    """
    path = Path(source)
    if not path.is_file():
        presets = {preset.stem: preset for preset in sorted(presets_folder().glob("*.toml"))}
        if str(source).lower() not in presets:
            raise UsageError(f"{source}: no such config file; the presets are {', '.join(presets)}")
        path = presets[str(source).lower()]
    try:
        with error_context(path):
            table = _fold_case(tomllib.loads(read_text(path)))
            # The first release's files did not have to state their version.
            check_version(table.setdefault("format_version", 1), FORMAT_VERSION)
            for key in table:
                if key in vars(Weights()):
                    raise UsageError(f"{key} is a weight; put it under a [weights] line")
                check_name("key", key, [setting.name for setting in fields(Config)])
            if isinstance(folder := table.get("sam_folder"), str):
                table["sam_folder"] = path.parent / Path(folder).expanduser()
            return Config(**table)
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f'{path}: not valid TOML ({error}); write key = "value" lines') from error
    except AhnsegError as error:
        raise UsageError(str(error)) from error.__cause__


def as_config(
    config: Config | str | Path | None,
    scale: str | float | None = None,
    strict_regions: bool | None = None,
) -> Config:
    """Turn a preset's name, a path or None into a Config.

    The other arguments override the config's.
    """
    wanted = "a Config, a preset's name or a path"
    require(isinstance(config, Config | str | Path | None), "config", config, wanted)
    config = load_config(config) if isinstance(config, str | Path) else config or Config()
    config = config if scale is None else replace(config, scale=scale)
    return config if strict_regions is None else replace(config, strict_regions=strict_regions)


def with_partitions(config: Config, partitions: Mapping[str, Any]) -> Config:
    """Take from `partitions` the settings that the config leaves at their defaults."""
    chosen = [key for key in SCALE_KEYS if getattr(config, key) is not None]
    if not config.shrink_superpixels:
        chosen.append("shrink_superpixels")
    if config.slic_sizes == ():  # some kind of segment must be left
        partitions = {k: v for k, v in partitions.items() if v or k != "felzenszwalb_scales"}
    return replace(config, **{key: value for key, value in partitions.items() if key not in chosen})


def config_text(config: Config) -> str:
    """Return TOML that `load_config` reads back. Keys at their defaults are left out."""
    default = vars(Config())
    changed = {
        key: value
        for key, value in vars(config).items()
        if key != "weights" and repr(value) != repr(default[key])
    }
    tables = {"format_version": config.format_version, **changed}, config.weights
    top, weights = ("".join(f"{k} = {json.dumps(v)}\n" for k, v in t.items()) for t in tables)
    return f"{top}\n[weights]\n{weights}"


def _fold_case(table: dict[str, Any]) -> dict[str, Any]:
    folded: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name in folded:
            raise UsageError(f"{name} is set twice; remove one")
        if isinstance(value, dict):
            value = _fold_case(value)
        is_word = isinstance(value, str) and name != "sam_folder"
        folded[name] = value.strip().lower() if is_word else value
    return folded


def _plain(value: Any) -> Any:
    """Convert NumPy's types and paths to plain ones, so that a report can be written as JSON."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    return _plain(value.tolist()) if hasattr(value, "tolist") else value
