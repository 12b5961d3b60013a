"""What `pipeline` uses to read and print models. It is private to this project."""

from sddecore.expressions.functions import FUNCTIONS
from sddecore.expressions.graph import ONE, ZERO, Expr, Fold, Number, number, operation
from sddecore.expressions.names import normal_name, spelt_out
from sddecore.expressions.printer import number_text, to_text
from sddecore.expressions.scope import Scope
from sddecore.expressions.syntax import syntax_tree
from sddecore.expressions.trees import Call, Integral, Name
from sddecore.models.data import is_for_each_node, read_data
from sddecore.models.equation import Equation
from sddecore.models.model import contents, folder_path
from sddecore.models.nudging import nudged
from sddecore.models.parts import Coupling, Event, Network
from sddecore.models.payoffs import read_payoffs
from sddecore.models.reader import MODEL_KEYS, ReadModel, read_model
from sddecore.reading.checks import as_list, as_table, as_whole_number, plain
from sddecore.reading.stored_arrays import with_arrays, with_lists, without_arrays
from sddecore.reading.text_files import UNDECODED, read_text
