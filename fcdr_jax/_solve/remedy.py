"""What would mend a result, where its status alone does not tell."""

import enum


class Remedy(enum.IntEnum):
    NONE = 0
    MORE_NODES = 1
    MORE_ELEMENTS = 2
    FEWER_STEPS = 3
    FEWER_BREAKS = 4
    ABSOLUTE_TOLERANCE = 5
    LOOSER_TOLERANCE = 6
