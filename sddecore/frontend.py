"""What `pipeline` uses to read and print models. It is private to this project."""

from sddecore.expressions.graph import Expr
from sddecore.expressions.parser import spelt_out
from sddecore.expressions.printer import number_text, to_text
from sddecore.expressions.scope import Scope
from sddecore.expressions.syntax import syntax_tree
from sddecore.models.data import is_for_each_node, is_for_each_trial, read_data
from sddecore.models.derivatives.reading import scope_of_results, with_results
from sddecore.models.equation import Equation
from sddecore.models.integrals import quadrature_cautions, with_more_nodes
from sddecore.models.model import contents, folder_path
from sddecore.models.nudging import nudged
from sddecore.models.payoffs import naming_cautions, read_payoffs
from sddecore.models.reader import MODEL_KEYS, ReadModel, read_model
from sddecore.models.typesetting.account import model_blocks, other_delays
from sddecore.models.typesetting.blocks import Facts, Note, notebook_html
from sddecore.models.typesetting.equations import Equations
from sddecore.models.typesetting.lines import model_lines
from sddecore.reading.checks import as_list, as_table, as_whole_number, plain
from sddecore.reading.parameter_tables import read_points
from sddecore.reading.stored_arrays import digest, with_arrays, with_lists, without_arrays
from sddecore.reading.streams import UNDECODED, read_text
