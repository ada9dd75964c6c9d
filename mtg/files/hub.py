"""Text models of Hugging Face, by a hub name or a folder. No code that comes with one is ever run."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from mtg.errors import InputError, import_extra

DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"


def located(name: str) -> str:
    """A folder's absolute path, or else the hub name."""
    folder = Path(name).expanduser()
    return str(folder.absolute()) if folder.is_dir() else name


@cache
def load_config(name: str) -> Any:
    with opening(name) as transformers:
        config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
        reads = getattr(transformers.MODEL_MAPPING.get(type(config), None), "main_input_name", "input_ids")
    if reads != "input_ids" or hasattr(config, "vision_config"):
        raise InputError(
            f"{name} is a {config.model_type} model, which is not one for text. Give --backbone.name a text encoder, "
            f"such as {DEFAULT_MODEL}."
        )
    return config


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
    config = load_config(name)
    with opening(name) as transformers:
        model, loaded = transformers.AutoModel.from_pretrained(
            name, config=config, trust_remote_code=False, dtype="float32", output_loading_info=True
        )
    if lacking := sorted(
        key for key in loaded["missing_keys"] if not key.startswith(("pooler.", "decoder."))
    ):
        raise InputError(
            f"{name} lacks weights, such as {lacking[0]}. Download or save the whole model again."
        )
    return model


def empty_model(settings: dict[str, Any]) -> Any:
    """From a config's values, with no network. A name of an attention kernel could fetch code, so it is dropped."""
    settings = {key: value for key, value in settings.items() if "_implementation" not in key}
    with opening("the stored encoder") as transformers:
        config = transformers.AutoConfig.for_model(**settings)
        return transformers.AutoModel.from_config(config, trust_remote_code=False, dtype="float32")


@contextmanager
def opening(name: str) -> Iterator[Any]:
    """Gives `transformers`, without its progress bars and reports, and words its faults for the user."""
    transformers = import_extra("transformers", "text")
    logging = transformers.utils.logging
    level, has_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield transformers
    except Exception as error:  # the hub, its HTTP client and each file format have errors of their own
        raise InputError(f"Cannot load {name}. {_fix(' '.join(str(error).split()))}") from None
    finally:
        logging.set_verbosity(level)
        if has_bars:
            logging.enable_progress_bar()


def _fix(fault: str) -> str:
    if "trust_remote_code" in fault:
        return "It needs code of its own, which mtg never runs. Choose a model that transformers knows."
    return (
        "Check that --backbone.name is a model's name on the Hugging Face hub, or a folder that save_pretrained "
        f"wrote. Without a network, give a folder. The cause: {fault[:200]}"
    )
