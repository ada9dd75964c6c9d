"""Tasks and data sources."""

from mtg.data.arrays import ArrayPreprocessor
from mtg.data.datasets import Datasets
from mtg.data.dense.augmentation import MapAugmentation
from mtg.data.dense.labels import MapLabels
from mtg.data.dense.nyuv2 import NYUv2
from mtg.data.dense.preprocessor import DensePreprocessor
from mtg.data.dense.source import Dense
from mtg.data.examples import Examples
from mtg.data.folders.preprocessor import FilePreprocessor
from mtg.data.folders.source import Files
from mtg.data.images.augmentation import Augmentation
from mtg.data.images.celeba import CelebA
from mtg.data.images.preprocessor import PicturePreprocessor
from mtg.data.images.source import Images
from mtg.data.module import TaskDataModule
from mtg.data.preprocessor import Preprocessor
from mtg.data.synthetic import Digits, Planted
from mtg.data.tabular.preprocessor import TablePreprocessor
from mtg.data.tabular.source import Table
from mtg.data.text.preprocessor import TextPreprocessor
from mtg.data.text.source import Text
from mtg.tasks.task import Task

__all__ = [
    "ArrayPreprocessor",
    "Augmentation",
    "CelebA",
    "Datasets",
    "Dense",
    "DensePreprocessor",
    "Digits",
    "Examples",
    "FilePreprocessor",
    "Files",
    "Images",
    "MapAugmentation",
    "MapLabels",
    "NYUv2",
    "PicturePreprocessor",
    "Planted",
    "Preprocessor",
    "Table",
    "TablePreprocessor",
    "Task",
    "TaskDataModule",
    "Text",
    "TextPreprocessor",
]
