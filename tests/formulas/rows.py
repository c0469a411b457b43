"""A data frame as the rows on which terms are evaluated."""

from types import SimpleNamespace

import numpy as np


class FrameRows:
    def __init__(self, frame):
        self.data = frame.reset_index(drop=True)
        levels = {name: list(frame[name].cat.categories) for name in frame.select_dtypes("category")}
        self.expected = {}
        self.schema = SimpleNamespace(time="time", levels=levels)

    def __len__(self):
        return len(self.data)

    def take(self, rows):
        return FrameRows(self.data.iloc[rows])

    def values(self, names):
        columns = [self.data[name].cat.codes if name in self.schema.levels else self.data[name] for name in names]
        return np.array(columns, dtype=float).reshape(len(names), len(self))

    def series(self, name):
        return self.data[name]

    def describe(self, rows):
        return f"{len(rows)} rows"
