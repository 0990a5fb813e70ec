"""OpenCV's GrabCut."""

import cv2
import numpy as np


def grabcut(photo: np.ndarray, on_object: np.ndarray, on_background: np.ndarray) -> np.ndarray:
    """Five rounds. Unpainted pixels start as probable background, as in OpenCV's own sample."""
    painted = [on_object, on_background]
    mask = np.select(painted, [cv2.GC_FGD, cv2.GC_BGD], cv2.GC_PR_BGD).astype(np.uint8)
    cv2.setNumThreads(1)
    cv2.setRNGSeed(0)
    no_box, background, foreground = (0, 0, 0, 0), np.zeros((1, 65)), np.zeros((1, 65))
    cv2.grabCut(photo, mask, no_box, background, foreground, 5, cv2.GC_INIT_WITH_MASK)
    return np.isin(mask, (cv2.GC_FGD, cv2.GC_PR_FGD))
