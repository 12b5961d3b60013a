import matplotlib

from pipeline.report.drawing import Drawing


def test_drawing_neither_follows_nor_changes_the_callers_settings():
    drawing = Drawing("line", "", "", [lambda ax: ax.legend(ax.plot([1, 2], label="a"), "a")])
    usual = drawing.render()
    with matplotlib.rc_context({"text.usetex": True, "lines.linewidth": 9, "pdf.fonttype": 3}):
        before = dict.copy(matplotlib.rcParams)  # a plain look-up would choose a backend
        assert drawing.render() == usual
        assert dict.copy(matplotlib.rcParams) == before
    assert b"/CIDFontType2" in usual["pdf"] and b"/Type3" not in usual["pdf"]
