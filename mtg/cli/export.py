"""mtg export"""

from mtg.cli.parsing import Parser
from mtg.inference.export import FORMATS
from mtg.run import Run


def main(arguments: list[str]) -> None:
    parser = Parser("export", "Write a run's serving models so that they run without mtg.")
    parser.add_argument("run", metavar="RUN", help="A run's folder.")
    parser.add_argument(
        "--format",
        default="onnx",
        metavar="|".join(FORMATS),
        help="pt2 is torch.export's, and peft is for text.",
    )
    parser.add_argument(
        "--out", required=True, metavar="PATH", help="The file to write, or for peft the folder."
    )
    options = parser.parse_args(arguments)
    print(Run(options.run).export(options.out, options.format))
