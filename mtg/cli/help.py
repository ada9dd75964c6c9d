"""The help of the training commands. It lists the arguments of the classes that the command line names."""

import re
from argparse import SUPPRESS
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from mtg.cli.parsing import Parser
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

_PURPOSES = {
    "method_args": "The method's arguments",
    "data": "The data source: CelebA, Datasets, Dense, Digits, Images, NYUv2, Planted, Table or Text",
    "backbone": "Each model's network: DmtgResNet, EncoderDecoder, ResidualMLP, SmallResNet, TextEncoder, Timm, "
    "TorchvisionResNet or UNet",
    "stem": "A first module that the K models share: ConvStem",
    "loss": "The loss of one prediction: Loss",
    "optimizer": "Fused AdamW, or any class of torch.optim",
    "lr_scheduler": "Any class of torch.optim.lr_scheduler, in place of optimizer.schedule",
    "trainer": "Lightning's Trainer",
}
_COMMON = {
    "--data.path FILE": "A table, such as a CSV file.",
    "--data.targets NAMES": "Its columns to predict. The others are the features.",
    "--data.task_column NAME": "The column that names each row's task, in a long table.",
    "--data.ignore NAMES": "Columns to leave out, such as identifiers.",
    "--data.time_column NAME": "Test on the latest rows, and not on random ones.",
    "--groups K": "The number of models.",
    "--config PRESET|FILE": "For other data: text, images or dense. Or a YAML file.",
    "--trainer.max_epochs N": "How long to train.",
    "--out DIR": "The folder to write. By default, a new one under runs/.",
}
_OF_A_RUN = {"--resume": "Go on with the run in --out."}
_OF_A_STUDY = {"--jobs N": "Train N runs at once."}
_EPILOG = "A default above is its class's own, which a preset may override. --print_config shows what holds."


def answer_help(
    parser: Parser, command_options: Sequence[str], layer: Mapping[str, Any], flags: Sequence[tuple[str, str]]
) -> None:
    """Print the help and exit, if it is asked for. `--SECTION.help [CLASS]` gives that of one section."""
    key, text = next(((key, text) for key, text in flags if key.endswith(".help")), ("", ""))
    if not key and not {"-h", "--help"} & set(command_options):
        return
    section = key.removesuffix(".help").replace("method_args", "method")
    if text and section in ("method", *CLASS_SETTINGS):
        layer = {**layer, section: text}
    words = [part for word in command_options for part in word.split("=", 1)]
    sources = [value for option, value in pairwise(words) if option == "--config"]
    classes = classes_of(stacked(read_layers(sources, layer)))
    section = "method_args" if section == "method" else section
    if section in SECTIONS:
        parser = Parser(parser.prog.removeprefix("mtg "), add_help=False)
        _add_section(parser, section, classes.get(section))
        opening = ""
    else:
        common = _COMMON | (_OF_A_STUDY if "--seeds" in parser.options() else _OF_A_RUN)
        lines = [f"  {option:<25} {purpose}" for option, purpose in common.items()]
        opening = "\n".join(["the options that most people need:", *lines, "", ""])
        if "--seeds" not in parser.options():
            add_run_settings(parser)
            parser.add_argument("--method", default="stch-set", help=", ".join(method_classes()))
        add_model_settings(parser)
        add_metric_settings(parser)
        for name in SECTIONS:
            _add_section(parser, name, classes.get(name))
        if key:  # a class within a section, such as a callback
            parser.parse_args([f"--{key}", text] if text else [f"--{key}"])
    parser.usage, parser.epilog = "%(prog)s [options]", _EPILOG
    # The lists of every loaded metric and callback would be most of the page.
    page = re.sub(r",\s+known\s+subclasses:[^)]*", "", parser.format_help())
    print(page.replace("\noptions:", f"\n{opening}all options:", 1) if opening else page, end="")
    parser.exit()


def _add_section(parser: Parser, name: str, cls: type | None) -> None:
    group = parser.add_argument_group(f"{name} ({cls.__name__})" if cls else name)
    takes_class = name in CLASS_SETTINGS
    usage = f" A class path works too; --{name}.help CLASS lists its arguments." if takes_class else ""
    group.add_argument(
        f"--{name}",
        dest=f"whole_{name}",
        default=SUPPRESS,
        metavar="CLASS|FILE" if takes_class else "FILE",
        help=f"{_PURPOSES[name]}.{usage} A YAML file or '{{name: value}}' gives the whole section.",
    )
    add_section(group, name, cls)
