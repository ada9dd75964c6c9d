"""Pretrained models of Hugging Face and timm, by a hub name or a folder. No code that comes with one is ever run."""

import json
import logging
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from PIL import Image

from mtg.errors import InputError, import_extra

log = logging.getLogger(__name__)

DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
DEFAULT_IMAGE_MODEL = "facebook/dinov2-small"
_TIMM = "timm_wrapper"  # transformers opens timm's models as this type
_IMAGENET = {"image_mean": [0.485, 0.456, 0.406], "image_std": [0.229, 0.224, 0.225]}
_USUAL_SIZE = 224
_PARTS_NOT_RUN = ("pooler.", "decoder.")
# transformers would otherwise fetch kernels from the hub, and any that a config names for its attention.
_WITHOUT_HUB_CODE = {"trust_remote_code": False, "use_kernels": False, "attn_implementation": None}


Result = TypeVar("Result")


class ImagePreprocessing(NamedTuple):
    """Says how the images were prepared that a model was trained on."""

    mean: list[float]
    std: list[float]
    interpolation: str
    size: int


class EncoderInputs(NamedTuple):
    """Says what a pretrained encoder reads.

    Attributes:
        name: The model's, on the hub or as a folder.
        images: How it wants images prepared, or None if it reads texts.
    """

    name: str
    images: ImagePreprocessing | None = None


def cached_by_model(function: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a function whose first argument names a model, until the files of that model's folder change."""
    cached = cache(lambda _, *arguments: function(*arguments))

    @wraps(function)
    def call(name: str, *arguments: Any) -> Result:
        folder = Path(name).expanduser()
        files = sorted(filter(Path.is_file, folder.iterdir())) if folder.is_dir() else []
        return cached(
            tuple((file, file.stat().st_size, file.stat().st_mtime_ns) for file in files), name, *arguments
        )

    return call


@cached_by_model
def weights_checksum(name: str) -> str:
    """Tell one model's weights from any other's, whatever its name or place."""
    total = 0
    with torch.random.fork_rng([]):
        state = load_model(name).state_dict()
    for key, weight in state.items():
        if not key.startswith(_PARTS_NOT_RUN):  # a model may lack them, and they are then drawn by chance
            total = zlib.crc32(weight.contiguous().numpy().tobytes(), total)
    return f"{total:08x}"


def pooling_of(name: str) -> str:
    """Say how a text model turns its tokens into features, if its files of sentence-transformers do."""
    stated = _json_beside(name, "1_Pooling/config.json")
    modes = {"cls": "pooling_mode_cls_token", "last": "pooling_mode_lasttoken"}
    named = {"cls": "cls", "lasttoken": "last"}.get(str(stated.get("pooling_mode")))
    return named or next((pooling for pooling, key in modes.items() if stated.get(key)), "mean")


def prefix_of(name: str) -> str:
    """Give the words that a text model wants before each text. The e5 family says so only in its model cards."""
    stated = _json_beside(name, "config_sentence_transformers.json")
    usual = "query: " if re.search(r"(^|[-_])e5([-_]|$)", Path(name).name.lower()) else ""
    return (stated.get("prompts") or {}).get(stated.get("default_prompt_name")) or usual


@cached_by_model
def _json_beside(name: str, file: str) -> dict[str, Any]:
    """Read one of a model's files, or give nothing if it has no such file."""
    load_config(name)
    with opening(name) as transformers:
        try:
            path = transformers.utils.cached_file(name, file)
        except OSError:
            return {}
        return json.loads(Path(path).read_bytes())


def located(name: str) -> str:
    """A folder's absolute path, or else the hub name."""
    folder = Path(name).expanduser()
    return str(folder.absolute()) if folder.is_dir() else name


def located_image_model(name: str) -> str:
    """Do what `located` does, and give a name that only timm knows, such as resnet50, as the hub has it."""
    timm = import_extra("timm", "vision")
    import_extra("transformers", "vision")
    name = located(name)
    bare = name.removeprefix("timm/")
    if "/" in bare or not timm.is_model(bare):
        return name
    with opening(name):
        return timm.get_pretrained_cfg(bare).hf_hub_id or name


@cached_by_model
def _config_and_input(name: str) -> tuple[Any, str]:
    """Give a model's config, and the name of the argument that takes its inputs."""
    with opening(name) as transformers:
        config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
        reads = getattr(transformers.MODEL_MAPPING.get(type(config), None), "main_input_name", "input_ids")
    if config.model_type == _TIMM and config.model_args:
        config.model_args.pop("num_classes", None)  # timm saves it, and transformers gives its own
    return config, "pixel_values" if hasattr(config, "vision_config") else reads


def load_config(name: str) -> Any:
    """Load a text model's config."""
    config, reads = _config_and_input(name)
    if reads != "input_ids":
        raise InputError(
            f"{name} is a {config.model_type} model, which is not one for text. Give --backbone.name a text encoder, "
            f"such as {DEFAULT_MODEL}."
        )
    return config


def load_image_config(name: str) -> Any:
    """Load an image model's config."""
    config, reads = _config_and_input(name)
    if reads != "pixel_values":
        raise InputError(
            f"{name} is a {config.model_type} model, which is not one for images. Give --backbone.name an image "
            f"encoder, such as {DEFAULT_IMAGE_MODEL}."
        )
    return config


@cached_by_model
def image_preprocessing(name: str) -> ImagePreprocessing:
    """Read it from the files beside an image model."""
    config = load_image_config(name)
    if config.model_type == _TIMM and getattr(config, "pretrained_cfg", None):
        stated = config.pretrained_cfg
        interpolation = stated["interpolation"].replace("random", "bicubic")
        return ImagePreprocessing(
            list(stated["mean"]), list(stated["std"]), interpolation, stated["input_size"][-1]
        )
    with opening(name) as transformers:
        try:
            stated, _ = transformers.ImageProcessingMixin.get_image_processor_dict(name)
        except OSError:
            stated = {}
    if not stated.get("do_normalize", True):
        stated |= {"image_mean": [0.0] * 3, "image_std": [1.0] * 3}
    if not _IMAGENET.keys() <= stated.keys():
        log.warning(
            "%s does not say how it scales images, so they get ImageNet's mean and deviation. If that is wrong, "
            "save its image processor beside it.",
            name,
        )
    stated = _IMAGENET | stated
    size = stated.get("crop_size") or stated.get("size") or getattr(config, "image_size", _USUAL_SIZE)
    if isinstance(size, dict):
        size = size.get("height") or size.get("shortest_edge") or _USUAL_SIZE
    interpolation = Image.Resampling(stated.get("resample", Image.Resampling.BILINEAR)).name.lower()
    return ImagePreprocessing(stated["image_mean"], stated["image_std"], interpolation, size)


def load_tokenizer(name: str) -> Any:
    load_config(name)
    with opening(name) as transformers:
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    # Without its files, transformers makes one that knows no word.
    if not tokenizer.is_fast or len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
        raise InputError(
            f"{name} has no tokenizer.json. Save a fast tokenizer there, with its save_pretrained."
        )
    return tokenizer


def load_model(name: str) -> Any:
    """Load a model with its weights. It may lack only the parts that mtg does not run."""
    config, _ = _config_and_input(name)
    _check_timm_settings(config)
    with opening(name) as transformers:
        model, loaded = transformers.AutoModel.from_pretrained(
            name, config=config, dtype="float32", output_loading_info=True, **_WITHOUT_HUB_CODE
        )
    if lacking := sorted(key for key in loaded["missing_keys"] if not key.startswith(_PARTS_NOT_RUN)):
        raise InputError(
            f"{name} lacks weights, such as {lacking[0]}. Download or save the whole model again."
        )
    return model


def empty_model(settings: dict[str, Any]) -> Any:
    """From a config's values, with no network. A name of an attention kernel could fetch code, so it is dropped."""
    settings = {key: value for key, value in settings.items() if "_implementation" not in key}
    with opening("the stored encoder") as transformers:
        config = transformers.AutoConfig.for_model(**settings)
    _check_timm_settings(config)
    with opening("the stored encoder") as transformers:
        return transformers.AutoModel.from_config(config, trust_remote_code=False, dtype="float32")


def _check_timm_settings(config: Any) -> None:
    """Refuse a config with which timm would open further files or addresses."""
    if config.model_type != _TIMM:
        return
    opens_files = any(
        word in key for key in config.model_args or {} for word in ("pretrained", "path", "dir")
    )
    if opens_files or not import_extra("timm", "vision").is_model(config.architecture):
        raise InputError(
            f"The encoder's config asks for {config.architecture}, which this timm does not have, or for further "
            "files. Upgrade timm, or choose another model."
        )


@contextmanager
def opening(name: str) -> Iterator[Any]:
    """Gives `transformers`, without its progress bars and reports, and words its faults for the user."""
    transformers = import_extra("transformers", "text")
    reports = transformers.utils.logging
    level = reports.get_verbosity()
    has_bars = reports.is_progress_bar_enabled()
    reports.set_verbosity_error()
    reports.disable_progress_bar()
    try:
        yield transformers
    except Exception as error:  # the hub, its HTTP client and each file format have errors of their own
        raise InputError(f"Cannot load {name}. {_fix(' '.join(str(error).split()))}") from None
    finally:
        reports.set_verbosity(level)
        if has_bars:
            reports.enable_progress_bar()


def _fix(fault: str) -> str:
    if "trust_remote_code" in fault:
        return "It needs code of its own, which mtg never runs. Choose a model that transformers knows."
    return (
        "Check that --backbone.name is a model's name on the Hugging Face hub, or a folder that save_pretrained "
        f"wrote. Without a network, give a folder. The cause: {fault[:200]}"
    )
