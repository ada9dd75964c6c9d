"""What the training commands share: a config, and options that override it."""

from typing import Any

import yaml
from jsonargparse import Namespace

from mtg.classes import parameters_of
from mtg.cli.parsing import Parser, comma_list
from mtg.config.checking import KEYS, SECTIONS
from mtg.config.layers import presets
from mtg.config.methods import method_classes
from mtg.config.schema import add_recipe_settings, add_run_settings
from mtg.errors import InputError, unknown


def training_parser(command: str, description: str) -> Parser:
    parser = Parser(command, description)
    parser.add_argument(
        "--config",
        action="append",
        metavar="PRESET|FILE",
        help=f"Repeat it to lay one over another. Presets: {', '.join(presets())}. By default, digits.",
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
    return parser


def study_arguments(options: Namespace) -> dict[str, Any]:
    index, _, shards = options.shard.partition("/")
    if not (index.isdecimal() and shards.isdecimal()):
        raise InputError(f"--shard takes I/N, such as 0/4, found {options.shard!r}.")
    return {
        "groups": options.groups and comma_list(options.groups, int, "--groups"),
        "seeds": comma_list(options.seeds, int, "--seeds"),
        "out": options.out,
        "shard": (int(index), int(shards)),
    }


def parse(parser: Parser, arguments: list[str]) -> tuple[Namespace, dict[str, Any]]:
    """The command's own options, and the nested settings. The config gives those their types."""
    _answer_help(parser, arguments)
    own: list[str] = []
    settings: dict[str, Any] = {}
    words = list(arguments)
    while words:
        word = words.pop(0)
        option, equals, value = word.partition("=")
        if option in parser.options() or not option.startswith("--"):
            own.append(word)
            continue
        keys = option[2:].split(".")
        if f"{option}s" in parser.options():  # a study has --seeds in place of --seed
            raise unknown("option", option, [f"{option}s"])
        if keys[0] not in KEYS:
            raise unknown(
                "option", option, [*parser.options(), *(f"--{key}" for key in _known_settings(keys[1:]))]
            )
        if not equals and (not words or words[0].startswith("--")):
            raise InputError(f"{option} needs a value, such as `true` for a switch.")
        settings = _with(settings, keys, value if equals else words.pop(0))
    return parser.parse_args(own), settings


def _known_settings(rest: list[str]) -> list[str]:
    """What a mistyped option may have meant, given what follows its first dot."""
    if rest:
        return [".".join([key, *rest]) for key in KEYS]
    sections = {**SECTIONS, "method_args": method_classes()["stch-set"]}
    return [*KEYS, *(f"{key}.{name}" for key, cls in sections.items() for name in parameters_of(cls))]


def _with(settings: Any, keys: list[str], text: str) -> Any:
    """`settings` with the value put in. A class name that was there becomes a `class_path`."""
    if not keys:
        value = _structured(text)
        return (
            {**settings, "class_path": value}
            if isinstance(settings, dict) and isinstance(value, str)
            else value
        )
    section = {"class_path": settings} if isinstance(settings, str) else dict(settings or {})
    return {**section, keys[0]: _with(section.get(keys[0]), keys[1:], text)}


def _structured(text: str) -> Any:
    if not text.startswith("{"):
        return None if text == "null" else text
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError:
        raise InputError(f"{text} is not valid YAML. Write a mapping as '{{name: value}}'.") from None


def _answer_help(parser: Parser, arguments: list[str]) -> None:
    for position, word in enumerate(arguments):
        if word in ("-h", "--help") or word.partition("=")[0].endswith(".help"):
            is_study = "--seeds" in parser.options()
            add_recipe_settings(parser, typed=".help" in word)
            if not is_study:
                add_run_settings(parser)
                parser.add_argument("--method", default="stch-set", help=", ".join(method_classes()))
            parser.add_argument("--method_args.NAME", metavar="VALUE", help="A setting of the method.")
            parser.parse_args(arguments[position : position + 2])
