"""Tasks and data sources."""

from mtg.data.arrays import ArrayPreprocessor
from mtg.data.datasets import Datasets
from mtg.data.examples import Examples
from mtg.data.images.augmentation import Augmentation
from mtg.data.images.celeba import CelebA
from mtg.data.images.preprocessor import PicturePreprocessor
from mtg.data.images.source import Images
from mtg.data.module import TaskDataModule
from mtg.data.preprocessor import Preprocessor
from mtg.data.synthetic.digits import Digits
from mtg.data.synthetic.planted import Planted
from mtg.data.tabular.preprocessor import TablePreprocessor
from mtg.data.tabular.table import Table
from mtg.tasks.task import Task

__all__ = [
    "ArrayPreprocessor",
    "Augmentation",
    "CelebA",
    "Datasets",
    "Digits",
    "Examples",
    "Images",
    "PicturePreprocessor",
    "Planted",
    "Preprocessor",
    "Table",
    "TablePreprocessor",
    "Task",
    "TaskDataModule",
]
