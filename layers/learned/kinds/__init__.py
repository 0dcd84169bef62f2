"""The kinds of model behind `LearnedTV`. A new one is a subclass of `Kind` and an entry here."""

from torchpd.layers.learned.kinds._base import Kind
from torchpd.layers.learned.kinds._one_prediction import WeightedFilters, WeightedTV
from torchpd.layers.learned.kinds._staged import Staged

# A model is of the first kind that claims its settings.
KINDS: list[type[Kind]] = [Staged, WeightedFilters, WeightedTV]
