import pytest


@pytest.fixture(scope="module")
def cheap_figures():
    """Figures are still laid out and saved, but with few pixels, and with no font to subset."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pipeline.report.drawing.DPI", 40)
        patch.setattr("pipeline.report.drawing._STYLE", ["default"])
        yield
