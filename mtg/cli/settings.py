"""What the training commands share: a config, and options that override it."""

import re
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace

from mtg.api import sources_of
from mtg.cli.help import answer_help
from mtg.cli.parsing import Parser, comma_list
from mtg.config import Config
from mtg.config.checking import classes_of
from mtg.config.layers import CONFIG_ENDINGS, presets, presets_below, read_file, read_layers, stacked
from mtg.config.messages import nested, unknown_setting
from mtg.config.schema import CLASS_SETTINGS, KEYS, SECTIONS
from mtg.errors import InputError, unknown

_SLURM = {
    "time": "Submit the runs to SLURM, each with this time limit. Any --slurm.NAME is an option of sbatch.",
    "partition": "The partition to run in.",
    "gpus": "The GPUs of one run, such as 1 or a100:4.",
}


def training_parser(command: str, description: str) -> Parser:
    parser = Parser(command, description)
    parser.add_argument(
        "--config",
        action="append",
        metavar="PRESET|FILE",
        help=f"Repeat it to lay one over another. Presets: {', '.join(presets())}. "
        "By default, the one that suits the data.",
    )
    parser.add_argument(
        "--print_config", action="store_true", help="Print every setting as a config file, and exit."
    )
    parser.add_argument("--out", metavar="DIR", help="By default, a new folder under runs/.")
    parser.add_argument(
        "--resume", action="store_true", help="Go on from the last checkpoint; a study always does."
    )
    return parser


def study_parser(command: str, description: str) -> Parser:
    parser = training_parser(command, description)
    parser.add_argument("--groups", metavar="K,...", help="By default, the config's K.")
    parser.add_argument("--seeds", default="0,1,2", metavar="N,...", help="Each has its own run.")
    parser.add_argument(
        "--shard", default="0/1", metavar="I/N", help="Train every N-th run, from the I-th; I from 0."
    )
    parser.add_argument(
        "--jobs",
        type=int,
        metavar="N",
        help="Train N runs at once. -1 is one for each GPU, or else each core.",
    )
    for name, purpose in _SLURM.items():
        parser.add_argument(f"--slurm.{name}", dest=f"slurm_{name}", metavar=name.upper(), help=purpose)
    return parser


def study_arguments(options: Namespace) -> dict[str, Any]:
    index, _, shards = options.shard.partition("/")
    if not (index.isdecimal() and shards.isdecimal()):
        raise InputError(f"--shard takes I/N, such as 0/4, found {options.shard!r}.")
    if options.groups == "auto":
        raise InputError("List each K to try, as in --groups 1,2,3,4. The comparison then chooses one.")
    return {
        "groups": options.groups and comma_list(options.groups, int, "--groups"),
        "seeds": comma_list(options.seeds, int, "--seeds"),
        "out": options.out,
        "shard": (int(index), int(shards)),
        "jobs": options.jobs,
    }


def parse(parser: Parser, arguments: list[str]) -> tuple[Namespace, dict[str, Any]]:
    """The command's own options, and every setting.

    The options that name a class or give a whole section come first, wherever they stand, since they decide
    which other options there are. jsonargparse then applies those in order.
    """
    is_study = "--seeds" in parser.options()
    own_options = [option for option in parser.options() if not option.startswith("--slurm.")]
    command_options, pairs = _split(arguments, own_options)
    slurm = {key[6:]: text == "true" or text for key, text in pairs if is_study and key.startswith("slurm.")}
    pairs = [(key, text) for key, text in pairs if not (slurm and key.startswith("slurm."))]
    layer: dict[str, Any] = {}
    flags: list[tuple[str, str]] = []
    for key, text in pairs:
        # A study's methods differ in their arguments, so each run checks its own.
        if key in ("method", *SECTIONS) or (is_study and re.match(r"method_args\.(?!help$)", key)):
            layer = _merged(layer, nested(key, _section(key, text)))
        elif key in ("metrics", "trainer.callbacks") and not text.startswith(("[", "null")):
            flags += [(key, "[]"), (f"{key}+", text)]  # one class, in place of a list
        else:
            flags.insert(_place(key, text, flags), (key, text))
    for key, text in flags:
        if key in ("data.path", "data.text"):  # these may choose the preset
            layer = _merged(layer, nested(key, text))
    answer_help(parser, command_options, layer, flags)
    options = parser.parse_args(command_options)
    sources = sources_of(
        options.config, options.out if options.resume else None, options.out if is_study else None
    )
    layers = read_layers(sources, layer)
    options.config = sources = [*presets_below(layers), *sources]
    for key, _ in pairs:
        if f"--{key}s" in parser.options():  # a study has --seeds in place of --seed
            raise unknown("option", f"--{key}", [f"--{key}s"])
        if key.partition(".")[0].rstrip("+") not in KEYS:
            raise unknown_setting(key, classes_of(stacked(layers)), parser.options())
    of_methods = {"method_args": layer.pop("method_args", {})} if is_study else {}
    config = Config.resolve(sources, layer, [f"--{key}={text}" for key, text in flags])
    if options.print_config:
        print(config.to_yaml(), end="")
        if of_methods.get("method_args"):
            print(f"# And for the methods that take them: {of_methods['method_args']}")
        parser.exit()
    settings = config.settings | of_methods | ({"slurm": slurm} if slurm else {})
    if config.has_default_groups:
        del settings["groups"]
    if is_study:  # each run has its own
        del settings["seed"], settings["method"]
    return options, {key: value for key, value in settings.items() if f"--{key}" not in parser.options()}


def _split(arguments: list[str], own_options: list[str]) -> tuple[list[str], list[tuple[str, str]]]:
    """The words for the command's parser, and the settings as (key, value)."""
    command_options, pairs, words = [], [], list(arguments)
    while words:
        option, equals, text = (word := words.pop(0)).partition("=")
        if option in own_options or not option.startswith("--"):
            command_options.append(word)
            continue
        if not equals and words and not words[0].startswith("--"):
            text = words.pop(0)
        elif not equals and not option.endswith(".help"):
            raise InputError(f"{option} needs a value, such as `true` for a switch.")
        key = re.sub(r"^(\w+)\.(class_path$|init_args\b)", r"\1", option[2:])
        pairs.append((key, re.sub(r"(?<![\w./])lightning\.pytorch\.", "pytorch_lightning.", text)))
    return command_options, pairs


def _place(key: str, text: str, flags: list[tuple[str, str]]) -> int:
    """Last, but a class goes before its own arguments, which jsonargparse cannot read without it."""
    prefix = f"{key.removesuffix('.class_path')}."
    arguments = [place for place, (other, _) in enumerate(flags) if other.startswith(prefix)]
    return arguments[0] if arguments and not text.startswith(("{", "[", "null")) else len(flags)


def _section(key: str, text: str) -> Any:
    """A class's name, a mapping in YAML, or a file that holds one."""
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


def _merged(lower: Any, upper: Any) -> Any:
    if not (isinstance(lower, dict) and isinstance(upper, dict)):
        return upper
    return lower | {key: _merged(lower.get(key), value) for key, value in upper.items()}
