"""Evaluates expressions at the time of a firing inside a step, for the records."""

from sddecore.expressions.delays import is_shared, lag_of, swept_delay
from sddecore.expressions.graph import Expr
from sddecore.expressions.leaves import Coupled, State, StateAt
from sddecore.jit.values import Value
from sddecore.kernels.edges import coupled
from sddecore.kernels.moment import Moment, StateOnDemand


class InsideAStep(Moment):
    """A moment that looks back from its own time, where others do from the end of the step."""

    @classmethod
    def of(cls, seen: Moment, start: Moment, end: Moment) -> Moment:
        """Return the path at a firing, from what the event's `set` sees.

        A component that is on a boundary, or was set earlier in the step, stays so. The others
        are on the straight line between the step's ends.
        """
        assert seen.lanes is not None
        time = seen.lanes.select(seen.time, end.time)

        def component(i: int) -> Value:
            share = (end.time - time) / (end.time - start.time)
            on_the_line = end.state[i] - share * (end.state[i] - start.state[i])
            return seen.state[i].compare("==", end.state[i]).select(on_the_line, seen.state[i])

        state = StateOnDemand(len(end.state), component)
        return cls(seen.trial, time, state, seen.place, True, True, seen.lanes, has_own_times=True)

    def _leaf(self, leaf: Expr) -> Value:
        if isinstance(leaf, Coupled):
            past, point = self._place
            return coupled(past, self.trial, point, leaf.index, True, self, self.time)
        return super()._leaf(leaf)

    def _read(self, read: State | StateAt) -> Value:
        if not (lag := lag_of(read)):
            return self.state[read.component]
        if isinstance(lag, Expr) and not (is_shared(lag) or swept_delay(lag)):
            super()._read(read)  # which gives up a trial whose delay is out of range
        past, point = self._place
        time = self(read.time) if isinstance(read, StateAt) else self.time - read.delay
        return past.searched(self.trial, point, time, read.component, False, True)
