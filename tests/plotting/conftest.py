import pytest
from matplotlib import pyplot


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots(layout="constrained")
    yield ax
    figure.canvas.draw()
    assert ax.get_xlabel() and ax.get_ylabel()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
    pyplot.close("all")
