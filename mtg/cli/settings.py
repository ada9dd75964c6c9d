"""Read the command line of a training command: its own options, a config, and flags that override it."""

import re
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace

from mtg.api import sources_of
from mtg.cli.help import print_help_if_asked
from mtg.cli.parsing import Flag, Parser
from mtg.config import Config
from mtg.config.checking import classes_of
from mtg.config.layers import CONFIG_ENDINGS, Layer, presets_below, read_file, read_layers, stacked
from mtg.config.messages import nested, unknown_setting
from mtg.config.schema import CLASS_SETTINGS, KEYS, OWN_MODULE_KEYS, SECTIONS
from mtg.errors import InputError, unknown


def parse_settings(parser: Parser, arguments: list[str]) -> tuple[Namespace, dict[str, Any]]:
    """Return the options that `parser` knows, and every other setting as an argument for `mtg.api`.

    The flags that name a class or give a whole section come first, wherever they stand, since they decide
    which other flags there are. jsonargparse then applies those in order. A request for the help or for
    `--print_config` is answered here, and ends the program.
    """
    is_study = parser.is_for_study()
    command_words, flags = _split_arguments(arguments, parser)
    slurm: dict[str, str | bool] = {}
    if is_study:
        slurm, flags = _split_off_slurm(flags)
    layer, ordered_flags = _split_off_sections(flags, is_study)
    print_help_if_asked(parser, command_words, layer, ordered_flags)

    options = parser.parse_args(command_words)
    resumed_folder = options.out if options.resume else None
    study_folder = options.out if is_study else None
    sources = sources_of(options.config, resumed_folder, study_folder)
    layers = read_layers(sources, layer)
    options.config = [*presets_below(layers), *sources]
    _check_keys(flags, parser, layers)

    study_method_args = layer.pop("method_args", {}) if is_study else {}
    config = Config.resolve(options.config, layer, [f"--{key}={text}" for key, text in ordered_flags])
    if options.print_config:
        print(config.to_yaml(), end="")
        if study_method_args:
            print(f"# And for the methods that take them: {study_method_args}")
        parser.exit()

    settings = dict(config.settings)
    if config.has_default_groups:
        del settings["groups"]
    if is_study:
        del settings["seed"], settings["method"]  # each run has its own
        settings["method_args"] = study_method_args
    if slurm:
        settings["slurm"] = slurm
    return options, {key: value for key, value in settings.items() if f"--{key}" not in parser.options()}


def _split_arguments(arguments: list[str], parser: Parser) -> tuple[list[str], list[Flag]]:
    """Separate the words that are meant for `parser` from the flags that give settings."""
    own_options = [option for option in parser.options() if not option.startswith("--slurm.")]
    command_words = []
    flags = []
    words = list(arguments)
    while words:
        word = words.pop(0)
        option, equals, text = word.partition("=")
        if option in own_options or not option.startswith("--"):
            command_words.append(word)
            continue
        if not equals:
            if words and not words[0].startswith("--"):
                text = words.pop(0)
            elif not option.endswith(".help"):
                raise InputError(f"{option} needs a value, such as `true` for a switch.")
        # `--data.class_path` means `--data`, and `--data.init_args.path` means `--data.path`.
        key = re.sub(r"^(\w+)\.(class_path$|init_args\b)", r"\1", option.removeprefix("--"))
        key = "backbone.members" if key == "members" else key
        # Lightning comes as two packages whose classes do not mix.
        text = re.sub(r"(?<![\w./])lightning\.pytorch\.", "pytorch_lightning.", text)
        flags.append(Flag(key, text))
    return command_words, flags


def _split_off_slurm(flags: list[Flag]) -> tuple[dict[str, str | bool], list[Flag]]:
    """Return the options for sbatch, which `--slurm.NAME` gives, and the other flags."""
    slurm: dict[str, str | bool] = {}
    others = []
    for flag in flags:
        if flag.key.startswith("slurm."):
            slurm[flag.key.removeprefix("slurm.")] = True if flag.text == "true" else flag.text
        else:
            others.append(flag)
    return slurm, others


def _split_off_sections(flags: list[Flag], is_study: bool) -> tuple[Layer, list[Flag]]:
    """Return a layer of the flags that choose classes, and the others in the order for jsonargparse."""
    layer: Layer = {}
    others: list[Flag] = []
    for flag in flags:
        key, text = flag
        # A study's methods differ in their arguments, so each run checks its own.
        is_checked_by_run = is_study and key.startswith("method_args.") and key != "method_args.help"
        if key.partition(".")[0] in OWN_MODULE_KEYS:
            layer = _merged(layer, nested(key, _read_own(key, text)))
        elif key in ("method", *SECTIONS) or is_checked_by_run:
            layer = _merged(layer, nested(key, _read_section(key, text)))
        elif key in ("metrics", "trainer.callbacks") and not text.startswith(("[", "null")):
            others += [Flag(key, "[]"), Flag(f"{key}+", text)]  # one class, in place of a list
        else:
            others.insert(_position(flag, others), flag)
    for key, text in others:
        if key in ("data.path", "data.text"):  # these may choose the preset
            layer = _merged(layer, nested(key, text))
    return layer, others


def _position(flag: Flag, earlier: list[Flag]) -> int:
    """A flag goes last, but a class goes before its own arguments, which jsonargparse cannot read without it."""
    if not flag.text.startswith(("{", "[", "null")):
        prefix = flag.key.removesuffix(".class_path") + "."
        for position, other in enumerate(earlier):
            if other.key.startswith(prefix):
                return position
    return len(earlier)


def _read_section(key: str, text: str) -> Any:
    """Read a flag's text, which is a class's name, a mapping in YAML, or a file that holds one."""
    if key in SECTIONS and text.endswith(CONFIG_ENDINGS):
        return read_file(Path(text).expanduser())
    if text == "null":
        return None
    if not text.startswith("{"):
        return {"class_path": text} if key in CLASS_SETTINGS else text
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError:
        raise InputError(f"{text} is not valid YAML. Write a mapping as '{{name: value}}'.") from None


def _read_own(key: str, text: str) -> Any:
    """Read a flag that names a user's own module, or gives one of its arguments."""
    if key in OWN_MODULE_KEYS:
        value = _read_section(key, text)
        return {"class_path": value} if key == "model" and isinstance(value, str) else value
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError:
        return text


def _check_keys(flags: list[Flag], parser: Parser, layers: list[Layer]) -> None:
    """Refuse a flag that names no setting of this command."""
    for key, _ in flags:
        if f"--{key}s" in parser.options():  # a study has --seeds in place of --seed
            raise unknown("option", f"--{key}", [f"--{key}s"])
        top_level_key = key.partition(".")[0].rstrip("+")
        if top_level_key not in KEYS:
            raise unknown_setting(key, classes_of(stacked(layers)), parser.options())


def _merged(lower: Any, upper: Any) -> Any:
    if not (isinstance(lower, dict) and isinstance(upper, dict)):
        return upper
    return lower | {key: _merged(lower.get(key), value) for key, value in upper.items()}
