"""The frame of the page, and its style sheet."""

from pipeline.report.markup import element

GENERATOR = '<meta name="generator" content="sdde-pipeline">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1c1c1c; background: white;
  font: 16px/1.5 system-ui, sans-serif; overflow-wrap: break-word }
h1 { margin-bottom: 0 }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #bbb }
h3 { margin-top: 2rem }
a { color: #004c8c }
nav a { margin-right: 1rem }
.links { font-size: .85rem; font-weight: normal }
.links a { margin-left: .4rem; white-space: nowrap }
.note, figcaption { color: #444; font-size: .9rem }
.note { margin: .4rem 0 }
.warning { padding: .5rem .8rem; border-left: 4px solid #a63d00; background: #fdf3e7 }
.wide, .equation, pre { overflow-x: auto }
.equation { padding: .4rem 0 .4rem 3rem; text-indent: -2rem; overflow-y: hidden }
.group { display: inline-block; max-width: 100%; text-indent: 0 }
math { margin: .2rem 0; font-size: 1.1rem; text-indent: 0; math-style: normal;
  font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", math, serif }
figure { margin: 1.5rem 0; break-inside: avoid }
img { display: block; width: 100%; max-width: 54rem }
table { margin-top: 1rem; border-collapse: collapse; border-bottom: 2px solid;
  font-size: .85rem; font-variant-numeric: tabular-nums }
caption { min-width: 30rem; padding-bottom: .3rem; font-weight: bold; text-align: left }
thead { border-top: 2px solid; border-bottom: 1px solid }
th, td { padding: .15rem .55rem; text-align: right; white-space: nowrap }
th:first-child { text-align: left }
tbody th { font-weight: normal }
tbody tr:nth-child(even) { background: #f4f4f4 }
sup { line-height: 0 }
dl { display: grid; grid-template-columns: 10rem minmax(0, 1fr); gap: .2rem 1rem;
  align-items: baseline }
dt { color: #555 }
dd { margin: 0 }
dd .equation { padding: 0; text-indent: 0 }
pre { white-space: pre-wrap; font-size: .8rem }
@media print { nav, .links { display: none } table { font-size: .65rem } }
"""


def page(title: str, markup: list[str]) -> str:
    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        GENERATOR,
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        element("title", title),
        f"<style>{_STYLE}</style>\n</head>\n<body>",
    ]
    return "\n".join([*head, element("h1", title), *markup, "</body>\n</html>\n"])
