from .arrays import ArrayPreprocessor
from .datasets import Datasets
from .dense.augmentation import MapAugmentation
from .dense.labels import MapLabels
from .dense.nyuv2 import NYUv2
from .dense.preprocessor import DensePreprocessor
from .dense.source import Dense
from .examples import Examples, Task
from .folders.preprocessor import FilePreprocessor
from .folders.source import Files
from .images.augmentation import Augmentation
from .images.celeba import CelebA
from .images.preprocessor import PicturePreprocessor
from .images.source import Images
from .module import TaskDataModule
from .preprocessor import Preprocessor
from .synthetic import Digits, Planted
from .tabular.preprocessor import TablePreprocessor
from .tabular.source import Table
from .text.preprocessor import TextPreprocessor
from .text.source import Text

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
