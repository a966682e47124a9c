import numpy as np

from parerg.cli.report import as_json


def test_json_is_strict_whatever_the_numbers_types():
    value = {"a": np.True_, "b": [np.int64(2), (np.float32(0.5), np.inf)], "c": np.array([np.nan])}
    assert as_json(value) == '{"a": true, "b": [2, [0.5, null]], "c": [null]}'
