"""One addition for each recipe of docs/architecture.md. Each is one entry in one list."""

import numpy as np

from sddecore.expressions.leaves import State
from sddecore.expressions.matrix import total
from sddecore.kernels.record import BY_RUN, Labelled, Record, Variable
from sddecore.records import outputs, standard
from sddecore.records.moments import Moments
from sddecore.records.output import Statistic
from sddecore.schemes import rules, steppers
from sddecore.schemes.formula import with_states
from sddecore.schemes.rules import dW, h


def wong_zakai(eq, I, a):
    """Milstein's scheme for one noise with no delay, written out afresh."""
    (b,), slope = eq.b, eq.A[0] + eq.jacobians[0][0]
    return steppers.Step(eq.X + total([a * h, b * dW(0), slope @ b * ((dW(0) * dW(0) - h) / 2)]))


def midpoint(eq, I, a):
    """The drift is taken half an Euler step ahead, in a model with no delay and no t."""
    ahead = (eq.X + a * (h / 2)).column(eq.dimension)
    return steppers.euler_maruyama(eq, I, a.rewritten(with_states(ahead.__getitem__)))


class Squares(Record):
    """The sum of the first state's squares at the observation times."""

    name, kept, times_key = "squares", 1, "simulation.observe"

    def __init__(self, equation, settings):
        super().__init__(equation, settings)
        self.times = settings.observe

    def sampled(self, equation):
        return [State(0) * State(0)], False

    def on_sample(self, own, index, lanes):
        own.kept[0] += own.samples[0]

    def variables(self):
        return {"squares": Variable(BY_RUN, "sum of squares", since=3)}

    def add_up(self, block):
        return {"squares": Moments.of(block.values["squares"])}

    def summary(self, sums):
        return {"squares_mean": Labelled(BY_RUN, sums["squares"].mean, "mean of squares")}

    def faults(self, values):
        return np.count_nonzero(values["squares"] > 1e6)

    def warnings(self, faults, pairs):
        return [f"{faults} of {pairs} sums are large."] if faults else []


class Total(Statistic):
    """The sum of the samples, as `{ total = "x", at = ... }`."""

    kind, long_name, own_dimensions = "total", "sum of the samples", ()

    def read_keys(self):
        self.kept = 1 + self.width

    @property
    def shape(self):
        return self.nodes

    def fold(self, own, index):
        for node in own.kernel.each(self.width):
            own.kept[1 + node] += own.samples[node]

    def read(self, end, kept):
        return self.void_unless(kept[:, 1:], end, kept, len(self.times))


NEAREST = rules.Lookup("near", lambda y: (y.theta < 0.5).select(y.start, y.end), interpolates=True)
ADDITIONS = [
    (steppers.STEPPERS, steppers.Stepper("wz", wong_zakai)),
    (steppers.STEPPERS, steppers.Stepper("midpoint", midpoint)),
    (rules.LOOKUPS, NEAREST),
    (standard.RECORDS, Squares),
    (outputs.KINDS, Total),
]


def add():
    for entries, entry in ADDITIONS:
        entries.append(entry)


def remove():
    for entries, entry in ADDITIONS:
        entries.remove(entry)
