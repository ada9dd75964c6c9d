"""From texts to tokens, with the tokenizer that the run holds."""

import json
import logging
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from mtg.data.batch import Inputs
from mtg.data.columns.reading import Reading
from mtg.data.preprocessor import Reader
from mtg.data.raw import RawInputs
from mtg.data.request import Request
from mtg.data.tabular.preprocessor import RowPreprocessor, RowReader
from mtg.data.text.states import TokenRows, token_rows
from mtg.errors import InputError, import_extra, listed
from mtg.files import hub
from mtg.files.frames import ReadOptions

log = logging.getLogger(__name__)

_USUAL_SHARE_UNKNOWN = 0.05
_MULTILINGUAL_MODEL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
_TABLE_ENDINGS = (".csv", ".tsv", ".jsonl", ".gz", ".parquet", ".xlsx", ".arff")


@dataclass(frozen=True)
class TextPreprocessor(RowPreprocessor):
    """Reads the text columns of table files, and lists of texts.

    Example:
        mtg.Run("runs/reviews").predict(["Lovely.", "It broke in a week."])

    Args:
        columns: The column of texts, or the two of a pair.
        tokenizer: Its tokenizer.json.
        max_length: Texts are cut to so many tokens.
        padding: The token that fills a batch.
        has_types: Whether the model reads `token_type_ids`.
        reading: How training read its file.
    """

    columns: list[str]
    tokenizer: str
    max_length: int
    padding: int
    has_types: bool
    reading: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, name: str, columns: list[str], max_length: int, prefix: str | None = ""
    ) -> "TextPreprocessor":
        """With the tokenizer of this model, and a length that it can take.

        The tokenizer puts the `prefix` before each text, so every export does too. None is the model's own.
        """
        tokenizer, config = hub.load_tokenizer(name), hub.load_config(name)
        longest = min(tokenizer.model_max_length, getattr(config, "max_position_embeddings", max_length + 2))
        if longest != tokenizer.model_max_length:
            longest -= 2  # RoBERTa's positions start there
        padding = next(
            (one for one in (tokenizer.pad_token_id, tokenizer.eos_token_id) if one is not None), 0
        )
        has_types = "token_type_ids" in tokenizer.model_input_names
        prefix = hub.prefix_of(name) if prefix is None else prefix
        if prefix:
            log.info("Each text gets the prefix %r. data.prefix sets that.", prefix)
            normalizers, backend = import_extra("tokenizers.normalizers", "text"), tokenizer.backend_tokenizer
            backend.normalizer = normalizers.Sequence(
                [normalizers.Prepend(prefix), *filter(None, [backend.normalizer])]
            )
        return cls(
            columns, tokenizer.backend_tokenizer.to_str(), min(max_length, longest), padding, has_types
        )

    @cached_property
    def backend(self) -> Any:
        tokenizer = import_extra("tokenizers", "text").Tokenizer.from_str(self.tokenizer)
        tokenizer.no_padding()
        tokenizer.enable_truncation(self.max_length)
        return tokenizer

    def texts(self, table: pd.DataFrame) -> list[str | tuple[str, str]]:
        """An empty cell is an empty text. A pair without its second text is a single one."""
        if lacking := [repr(name) for name in self.columns if name not in table.columns]:
            raise InputError(
                f"{table.attrs['source']} lacks the text column {listed(lacking)}. It has: "
                f"{listed(table.attrs.get('header', table.columns))}. Add or rename the column."
            )
        cells = (table[name].astype(object).fillna("").tolist() for name in self.columns)
        return [row if len(row) == 2 and row[1] else row[0] for row in zip(*cells, strict=True)]

    def tokens(self, texts: Sequence[str | tuple[str, str]]) -> tuple[TokenRows, int]:
        """Also how many texts were cut."""
        encodings = self.backend.encode_batch_fast(texts)
        return token_rows(encodings, self.padding, self.has_types), sum(
            bool(one.overflowing) for one in encodings
        )

    def _count_unknown(self, rows: TokenRows) -> int:
        """Count the texts that are mostly words which the tokenizer does not know."""
        unknown = self._unknown_token
        if unknown is None or not len(rows.lengths):
            return 0
        starts = rows.lengths.cumsum() - rows.lengths
        counts = np.add.reduceat((rows.tokens["input_ids"] == unknown).astype(np.int32), starts)
        words = rows.lengths - len(self.backend.encode("a").ids) + 1  # without the marks and any prefix
        return int((2 * counts >= words.clip(min=1)).sum())

    @cached_property
    def _unknown_token(self) -> int | None:
        model = json.loads(self.tokenizer)["model"]
        return self.backend.token_to_id(model["unk_token"]) if model.get("unk_token") else model.get("unk_id")

    @property
    def _suits_format_1(self) -> bool:
        return False

    def _read_options(self, verbatim: Collection[str]) -> ReadOptions:
        return Reading(**self.reading).options({*verbatim, *self.columns}, expected=self.columns)

    def encoded(
        self, chunks: Iterable[pd.DataFrame], batch_size: int
    ) -> Iterator[tuple[pd.DataFrame, Inputs]]:
        cut = count = empty = unknown = 0
        for chunk in chunks:
            texts = self.texts(chunk)
            empty += texts.count("")
            for start in range(0, len(texts), batch_size):
                tokens, cut_here = self.tokens(texts[start : start + batch_size])
                cut, count = cut + cut_here, count + len(tokens.lengths)
                unknown += self._count_unknown(tokens)
                yield chunk.iloc[start : start + batch_size], tokens[np.arange(len(tokens.lengths))]
        warn_of_unknown_words(unknown, count)
        if empty:
            log.warning(
                "%s of %s texts are empty, so their answers mean nothing.", f"{empty:,}", f"{count:,}"
            )
        if cut:
            log.warning("%s of %s texts were cut to %d tokens.", f"{cut:,}", f"{count:,}", self.max_length)

    def reader_for(self, request: Request) -> Reader:
        if (texts := self._given_texts(request)) is not None:
            request = replace(request, inputs=texts)
        return _TextReader(replace(self, reading=request.with_encoding(self.reading)), request)

    def _raw_inputs(self, example: Inputs) -> RawInputs:
        tokenizer = type(self.backend).from_str(self.backend.to_str())
        tokenizer.enable_padding(pad_id=self.padding, pad_token=tokenizer.id_to_token(self.padding))
        about = {"input": "what the tokenizer beside this file gives"}
        return RawInputs(example, free_axes=(1,), files={".tokenizer.json": tokenizer.to_str()}, about=about)

    def _given_texts(self, request: Request) -> pd.DataFrame | None:
        """A list, array or Series of texts or pairs, as a table. Strings that all name files are those files."""
        given = request.listed
        if given is None and request.paths and not _names_a_table(path := request.paths[0]):
            raise InputError(f"There is no file {str(path)!r:.60}. If that is a text, give it in a list.")
        if given is None or isinstance(given, Tensor) or any(isinstance(one, Path) for one in given):
            return None
        if request.paths and all(map(_names_a_table, request.paths)):
            return None
        rows = [list(one) if isinstance(one, tuple | list | np.ndarray) else [one] for one in given]
        for row in rows:
            if len(row) > len(self.columns) or not all(isinstance(one, str) or pd.isna(one) for one in row):
                wanted = "texts, or pairs of them" if len(self.columns) == 2 else "texts"
                raise InputError(f"This model takes {wanted}, found {row!r:.60}.")
        index = given.index if isinstance(given, pd.Series) else pd.RangeIndex(len(rows), name="input")
        return pd.DataFrame(
            [[*row, ""][: len(self.columns)] for row in rows], index, self.columns, dtype=object
        )


def warn_of_unknown_words(unknown: int, count: int) -> None:
    """Warn if so many of all texts are mostly unknown words."""
    if unknown > _USUAL_SHARE_UNKNOWN * count:
        log.warning(
            "The model does not know most words of %s of the %s texts, so it cannot read them. For other languages, "
            "train with a multilingual one, such as --backbone.name %s",
            f"{unknown:,}",
            f"{count:,}",
            _MULTILINGUAL_MODEL,
        )


class _TextReader(RowReader):
    has_small_inputs = False  # a token's hidden state is large

    def _check_array(self, array: np.ndarray | Tensor) -> None:
        raise InputError("This model takes texts. Give a list of them, a DataFrame or a table file.")


def _names_a_table(path: Path) -> bool:
    """A misspelt file must not be taken for a text."""
    try:
        return (path.exists() and not path.is_dir()) or (
            " " not in path.name and path.suffix.lower() in _TABLE_ENDINGS
        )
    except OSError:  # a text may be too long for a name
        return False
