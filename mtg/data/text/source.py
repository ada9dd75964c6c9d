"""A table with a column of texts, and the targets."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import nn

from mtg.data.batch import Batch
from mtg.data.columns.problems import Problems
from mtg.data.columns.selection import select
from mtg.data.columns.source import LabelledDataModule, TableSource, is_given
from mtg.data.columns.splits import TRAIN
from mtg.data.examples import Examples
from mtg.data.text.preprocessor import TextPreprocessor, warn_of_unknown_words
from mtg.data.text.states import STATES
from mtg.errors import InputError, listed
from mtg.files import hub

log = logging.getLogger(__name__)

_USUAL_STEPS, _FEWEST_EPOCHS, _MOST_EPOCHS = 500, 3, 20


class Text(LabelledDataModule):
    """Texts in a DataFrame or a table file. Labels and splits are read as for `Table`.

    Example:
        mtg.fit("text", data=Text("reviews.csv", targets="label", text="review", task_column="domain"), groups=2)
    """

    path_arguments: tuple[str, ...] = ("path", "val_path", "test_path")
    expects_ties = True
    preset = "text"
    former_defaults: ClassVar[dict[int, dict[str, Any]]] = {3: {"prefix": ""}}

    def __init__(
        self,
        path: TableSource | None = None,
        targets: str | list[str] | None = None,
        text: str | list[str] | None = None,
        val_path: TableSource | None = None,
        test_path: TableSource | None = None,
        max_length: int = 128,
        tokenizer: str | None = None,
        batch_size: int = 64,
        prefix: str | None = None,
        **kwargs: Any,
    ) -> None:
        """
        Args:
            path: The table's file, or from Python a DataFrame.
            targets: The columns to predict, by name or glob.
            text: The column of texts. Two columns are a pair, such as a question and its answer.
            val_path: A table of validation rows, with the same columns.
            test_path: A table of test rows, with the same columns.
            max_length: Texts are cut to so many tokens, or to as many as the model takes.
            tokenizer: The model whose tokenizer to use, by its hub name or as a folder. By default, the backbone's.
            batch_size: Examples in a training step.
            prefix: Words to put before each text, such as "query: ". By default, those that the model asks for.
        """
        super().__init__(batch_size=batch_size, **kwargs)
        if max_length < 8:
            raise InputError(f"data.max_length must be at least 8, found {max_length}.")
        self.path, self.val_path, self.test_path = path, val_path, test_path
        self.targets, self.text, self.max_length, self.tokenizer = targets, text, max_length, tokenizer
        self.prefix = prefix
        self._encoder: str | None = None
        self._kept_for: object = None

    def suit(self, text_model: str | None) -> None:
        if (name := self.tokenizer or text_model) != self._encoder:
            self._encoder = name
            self.forget()

    def forget(self) -> None:
        super().forget()
        self._kept_for = None
        vars(self).pop("_tokens", None)

    def load(self) -> Examples:
        given = {"path FILE": is_given(self.path), "text COLUMN": self.text, "targets NAME": self.targets}
        if lacking := [f"--data.{setting}" for setting, value in given.items() if not value]:
            raise InputError(f"A table of texts needs {listed(lacking)}.")
        tables = self._read_tables(
            (self.path, self.val_path, self.test_path), self.targets, texts=self.text or ""
        )
        columns = self._text_columns(tables[TRAIN])
        names = self._target_names(tables[TRAIN], self.targets, columns)
        if unused := [
            name for name in self._free_columns(tables[TRAIN], [*names, *columns]) if name != self.time_column
        ]:
            log.info("Only the text is an input. These columns are not used: %s", listed(unused))
        preprocessor = TextPreprocessor.of(
            hub.located(self.tokenizer or self._encoder or hub.DEFAULT_MODEL),
            columns,
            self.max_length,
            self.prefix,
        )
        texts = [text for table in tables.values() for text in preprocessor.texts(table)]
        splitting = self._splitting(tables, _copies(texts))
        with Problems() as problems:
            labelled = self._read_labels(splitting, names, problems)
        splitting.report_copies("texts")
        self._tokens, cut = preprocessor.tokens(texts)
        warn_of_unknown_words(preprocessor._count_unknown(self._tokens), len(texts))
        _describe(texts, cut, preprocessor.max_length)
        lengths = self._tokens.lengths[slice(None) if labelled.rows is None else labelled.rows]
        by_length = {
            name: rows[(-lengths[rows]).argsort(kind="stable")] for name, rows in labelled.splits.items()
        }
        source = None if isinstance(self.path, pd.DataFrame) else Path(str(self.path)).name
        examples = labelled.examples(self._tokens, replace(preprocessor, reading=labelled.reading), source)
        return replace(examples, splits=by_length, lengths=lengths)

    def auto_length(self, steps: int) -> tuple[int, int]:
        return min(max(round(_USUAL_STEPS / steps), _FEWEST_EPOCHS), _MOST_EPOCHS), 1

    def keep_outputs(self, stem: nn.Module, key: object, device: torch.device) -> None:
        if self.examples and key != self._kept_for:
            self._tokens.keep_states(stem, device)
            self._kept_for = key

    def sample_batch(self, count: int) -> Batch:
        """As new texts are, without the kept output."""
        return self.examples.labels.with_inputs(
            super().sample_batch(count),
            lambda inputs: {name: one for name, one in inputs.items() if name != STATES},
        )

    def _text_columns(self, table: pd.DataFrame) -> list[str]:
        columns = select(self.text or "", table.columns.tolist(), "text column")
        if not 1 <= len(columns) <= 2:
            raise InputError(f"data.text takes one column, or two for a pair, found {listed(columns)}.")
        if table[columns[0]].isna().all():
            raise InputError(f"The text column {columns[0]!r} is empty. Check --data.text.")
        return columns


def _copies(texts: list[Any]) -> np.ndarray | None:
    """A number for each text, which equal ones share. Empty ones are no copies of each other."""
    numbers = pd.factorize(pd.Series([text or row for row, text in enumerate(texts)], dtype=object))[0]
    return numbers if numbers.max() + 1 < len(texts) else None


def _describe(texts: list[Any], cut: int, length: int) -> None:
    log.log(
        logging.WARNING if cut else logging.INFO,
        "%s of %s texts were cut to %d tokens. data.max_length sets that.",
        f"{cut:,}",
        f"{len(texts):,}",
        length,
    )
    if empty := texts.count(""):
        log.warning(
            "Some texts are empty (%s). They are learned from and scored like the others.", f"{empty:,}"
        )
