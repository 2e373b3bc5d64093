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
    MORE_ELEMENTS_AT_A_COST = 7  # too high a one for the solver to add them unasked
    SMOOTHER_DATA = 8
    RADAU = 9
    SHORTER_TIME = 10
    # From here on the problem or a box's elements are at fault, and another method would only
    # take longer.
    FINER_BOX = 11
    FINER_BOX_AT_A_COST = 12
    STRAIGHT_JUMPS = 13
    EARLIER_END = 14
    VISCOSITY = 15
    CLEARER_LEVEL = 16  # of a result that is OK, but for a crossing that grazes
    EARLIER_SOLVE = 17
