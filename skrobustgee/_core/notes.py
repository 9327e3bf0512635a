"""What a fit has to tell the user."""

from typing import Literal, NamedTuple

type Category = Literal[
    "convergence", "correlation", "data", "groups", "inference", "offset", "score", "separation"
]


class Note(NamedTuple):
    """``code`` identifies the condition, and ``category`` selects the class of its warning.

    Code branches on those two, never on ``message``. Pickles store all three.
    """

    code: str
    category: Category
    message: str
