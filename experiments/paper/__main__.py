"""Regenerate the paper's tables and figures, and measure its orders and its lemmas."""

from ..common import start
from . import lemmas, orders, tables


def main(arguments=None):
    options = start(__doc__, arguments)
    return tables.run(options), orders.run(options), lemmas.run()


if __name__ == "__main__":
    main()
