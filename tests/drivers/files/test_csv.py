import csv

import numpy as np

from drivers.files.csv import write_csv


def test_cells(tmp_path):
    row = [None, np.nan, np.float64(-1.5), "-2.5", "=1+1", " @x", "-a", "a\r=b", 'x,"y"']
    write_csv(tmp_path / "a.csv", ["+name"], iter([row]))
    with (tmp_path / "a.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [
            ["'+name"],
            ["", "", "-1.5", "-2.5", "'=1+1", "' @x", "'-a", "a\n=b", 'x,"y"'],
        ]
