"""Subjects are padded to few sizes, and with little waste."""

from truths import ragged

import megpode_ppl as mp
from megpode_ppl.design.grid import GridOptions, fitting_grid
from megpode_ppl.design.study import view
from megpode_ppl.infer.engine.chunks import make_chunks


def test_one_long_subject_does_not_pad_the_others():
    data = mp.read_data(ragged(60)[1])
    nodes = fitting_grid(data, view(data).scaling, GridOptions())
    chunks = make_chunks(data, view(data), nodes, None)
    assert sum(chunk.place.rows.size for chunk in chunks) < 2.5 * len(nodes)
