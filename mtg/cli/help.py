"""The help of the training commands. It lists the arguments of the classes that the command line names."""

import re
from argparse import SUPPRESS
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from mtg.cli.parsing import Flag, Parser
from mtg.config.checking import classes_of
from mtg.config.layers import read_layers, stacked
from mtg.config.schema import (
    CLASS_SETTINGS,
    SECTIONS,
    add_metric_settings,
    add_model_settings,
    add_run_settings,
    add_section,
    method_classes,
)

_SECTION_HELP = {
    "method_args": "The method's arguments",
    "data": "The data source: CelebA, Datasets, Dense, Digits, Images, NYUv2, Planted, Table or Text",
    "backbone": "Each model's network: DmtgResNet, EncoderDecoder, ImageEncoder, ResidualMLP, SmallResNet, "
    "TextEncoder, Timm, TorchvisionResNet or UNet",
    "stem": "A first module that the K models share: ConvStem",
    "loss": "The loss of one prediction: Loss",
    "optimizer": "Fused AdamW, or any class of torch.optim",
    "lr_scheduler": "Any class of torch.optim.lr_scheduler, in place of optimizer.schedule",
    "trainer": "Lightning's Trainer",
}
_COMMON_OPTIONS = {
    "--data.path FILE": "A table, such as a CSV file.",
    "--data.targets NAMES": "Its columns to predict. The others are the features.",
    "--data.task_column NAME": "The column that names each row's task, in a long table.",
    "--data.ignore NAMES": "Columns to leave out, such as identifiers.",
    "--data.time_column NAME": "Test on the latest rows, and not on random ones.",
    "--groups K": "The number of models.",
    "--config PRESET|FILE": "For other data: text, vision, images or dense. Or a YAML file.",
    "--trainer.max_epochs N": "How long to train.",
    "--out DIR": "The folder to write. By default, a new one under runs/.",
}
_MEMBERS_HELP = "On a table, make each model the mean of N networks. It is short for --backbone.members."
_OWN_MODULE_OPTIONS = {
    "--model": (
        "CLASS_PATH",
        "A module of your own, with task_losses(batch). --model.NAME gives it an argument.",
    ),
    "--task_losses": ("PATH", "A function of that module and a batch, in place of its own task_losses."),
}
_RUN_OPTIONS = {"--resume": "Go on with the run in --out."}
_STUDY_OPTIONS = {"--jobs N": "Train N runs at once."}
_EPILOG = "A default above is its class's own, which a preset may override. --print_config shows what holds."


def print_help_if_asked(
    parser: Parser, command_words: Sequence[str], layer: Mapping[str, Any], flags: Sequence[Flag]
) -> None:
    """Print a training command's help and exit, if the command line asks for it.

    `--SECTION.help [CLASS]` gives the help of one section.

    Args:
        parser: The parser of the command's own options.
        command_words: The words of the command line that are meant for `parser`.
        layer: The settings that name classes or give whole sections, as nested values.
        flags: The other settings.
    """
    request = next((flag for flag in flags if flag.key.endswith(".help")), None)
    if request is None and "-h" not in command_words and "--help" not in command_words:
        return
    section = None
    if request is not None:
        section = request.key.removesuffix(".help").replace("method_args", "method")
        if request.text and section in ("method", *CLASS_SETTINGS):
            layer = {**layer, section: request.text}
        if section == "method":
            section = "method_args"
    classes = classes_of(stacked(read_layers(_config_sources(command_words), layer)))
    if section is not None and section in SECTIONS:
        page = _section_page(parser, section, classes.get(section))
    else:
        page = _command_page(parser, classes, request)
    print(page, end="")
    parser.exit()


def _config_sources(command_words: Sequence[str]) -> list[str]:
    """Find the values of `--config` without the parser, which would answer `--help` itself."""
    words = [part for word in command_words for part in word.split("=", 1)]
    return [value for option, value in pairwise(words) if option == "--config"]


def _section_page(command_parser: Parser, section: str, cls: type | None) -> str:
    parser = Parser(command_parser.prog.removeprefix("mtg "), add_help=False)
    _add_section(parser, section, cls)
    return _format_page(parser)


def _command_page(parser: Parser, classes: Mapping[str, type | None], request: Flag | None) -> str:
    is_study = parser.is_for_study()
    if not is_study:
        add_run_settings(parser)
        parser.add_argument("--method", default="stch-set", help=", ".join(method_classes()))
    add_model_settings(parser)
    parser.add_argument("--members", default=SUPPRESS, metavar="N", help=_MEMBERS_HELP)
    for option, (metavar, purpose) in _OWN_MODULE_OPTIONS.items():
        parser.add_argument(option, default=SUPPRESS, metavar=metavar, help=purpose)
    add_metric_settings(parser)
    for name in SECTIONS:
        _add_section(parser, name, classes.get(name))
    if request is not None:  # for a class within a section, such as a callback, which jsonargparse answers
        option = f"--{request.key}"
        parser.parse_args([option, request.text] if request.text else [option])
    common = _COMMON_OPTIONS | (_STUDY_OPTIONS if is_study else _RUN_OPTIONS)
    lines = "\n".join(f"  {option:<25} {purpose}" for option, purpose in common.items())
    opening = f"\nthe options that most people need:\n{lines}\n\nall options:"
    return _format_page(parser).replace("\noptions:", opening, 1)


def _format_page(parser: Parser) -> str:
    parser.usage = "%(prog)s [options]"
    parser.epilog = _EPILOG
    # The lists of every loaded metric and callback would be most of the page.
    return re.sub(r",\s+known\s+subclasses:[^)]*", "", parser.format_help())


def _add_section(parser: Parser, name: str, cls: type | None) -> None:
    group = parser.add_argument_group(f"{name} ({cls.__name__})" if cls else name)
    takes_class = name in CLASS_SETTINGS
    usage = f" A class path works too; --{name}.help CLASS lists its arguments." if takes_class else ""
    group.add_argument(
        f"--{name}",
        dest=f"whole_{name}",
        default=SUPPRESS,
        metavar="CLASS|FILE" if takes_class else "FILE",
        help=f"{_SECTION_HELP[name]}.{usage} A YAML file or '{{name: value}}' gives the whole section.",
    )
    add_section(group, name, cls)
