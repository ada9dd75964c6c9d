"""The field's metrics in NumPy, from whole maps. It shares no code with mtg."""

import numpy as np


def segmentation(predicted, true):
    predicted, true = predicted[true >= 0], true[true >= 0]
    ious = [
        np.sum((predicted == c) & (true == c)) / np.sum((predicted == c) | (true == c))
        for c in np.union1d(predicted, true)
    ]
    return {"miou": np.mean(ious), "pixel_accuracy": np.mean(predicted == true)}


def depth(predicted, true):
    errors = np.abs(predicted - true)[true > 0].astype(float)
    return {
        "absolute_error": errors.mean(),
        "relative_error": np.mean(errors / true[true > 0]),
        "rmse": np.sqrt(np.mean(errors**2)),
    }


def normals(predicted, true):
    predicted, true = predicted[true.any(axis=-1)].astype(float), true[true.any(axis=-1)]
    angles = np.degrees(
        np.arctan2(np.linalg.norm(np.cross(predicted, true), axis=1), (predicted * true).sum(axis=1))
    )
    return {
        "mean_angle": angles.mean(),
        "median_angle": np.median(angles),
        "within_11_25": np.mean(angles < 11.25),
        "within_22_5": np.mean(angles < 22.5),
        "within_30": np.mean(angles < 30),
    }
