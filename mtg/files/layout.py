"""The names of what a run's folder and a study's folder hold."""

CONFIG = "config.yaml"
DATA = "data.json"
RESULTS = "results.json"
GROUPING = "grouping.json"
MODEL = "model"
CHECKPOINTS = "checkpoints"
SEARCH = "search"
PAGE = "report.html"
FAILURE = "error.txt"

STUDY = "study.json"
RECIPE = "recipe.yaml"
