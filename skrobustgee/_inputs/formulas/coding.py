"""The columns that each term gets: those that R's span, and that earlier terms do not."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from math import prod

from ..columns import check_size
from ..notes import warn
from .calls import Call
from .effects import Effect, Piece


def coded(
    terms: Sequence[tuple[Call, ...]], pieces: Mapping[Call, Piece], intercept: bool
) -> tuple[Effect, ...]:
    """Return the terms' effects, or refuse too many columns before any is built.

    A term spans the product of its other pieces with the contrasts of every subset of its freely
    coded factors.
    """
    spanned: set[frozenset[Piece]] = {frozenset()} if intercept else set()
    effects: list[Effect] = []
    margins: dict[frozenset[Piece], tuple[list[Piece], Piece]] = {}
    for term, contrasted in zip(terms, _contrasted(terms, pieces, intercept), strict=True):
        own = list(dict.fromkeys(pieces[call] for call in term))
        free = [piece for piece in own if piece.omitted is not None and piece not in contrasted]
        check_size(prod(len(piece.names) + (piece in free) for piece in own), "at least ")
        fixed, name = frozenset(own) - set(free), ":".join(piece.name for piece in own)
        subsets = [
            fixed.union(chosen)
            for size in range(len(free) + 1)
            for chosen in combinations(free, size)
        ]
        blocks = _merged([subset for subset in subsets if subset not in spanned], free)
        spanned.update(subsets)
        check_size(len(spanned), "at least ")
        order = [piece.name for piece in own]
        ordered = [tuple(sorted(block, key=lambda it: order.index(it.name))) for block in blocks]
        effects += [Effect(name, tuple(ordered))] if ordered else []
        margins |= {frozenset(own) - {piece}: (own, piece) for piece in contrasted}
    check_size(sum(effect.width for effect in effects) + intercept)
    for own, factor in (found for margin, found in margins.items() if margin not in spanned):
        rest = ":".join(piece.name for piece in own if piece != factor) or "1"
        warn(
            "missing_margin",
            "data",
            f"As in R, {':'.join(piece.name for piece in own)} has no column for the reference "
            f"level of {factor.name}, so the fit depends on which that is. Add the term {rest}.",
        )
    return tuple(effects)


def _contrasted(
    terms: Sequence[tuple[Call, ...]], pieces: Mapping[Call, Piece], intercept: bool
) -> Iterator[set[Piece]]:
    """Yield each term's factors that R codes by contrasts (Chambers and Hastie, 1992).

    Those are the ones without which the term is part of an earlier one. In place of an intercept
    the first of them is coded by dummies.
    """
    bits = {call: 1 << at for at, call in enumerate(pieces)}
    earlier, constant = [0], intercept
    for term in terms:
        whole = sum(bits[call] for call in term)
        chosen = [
            pieces[call]
            for call in term
            if pieces[call].omitted is not None
            and any(not (whole - bits[call]) & ~other for other in earlier)
        ]
        yield set(chosen[not constant :])
        constant = constant or bool(chosen)
        earlier.append(whole)


def _merged(blocks: list[frozenset[Piece]], factors: list[Piece]) -> list[frozenset[Piece]]:
    """Where a block comes both with a factor and without it, give that factor all its dummies."""
    for factor in factors[::-1]:
        wider = {block | {factor} for block in blocks if factor not in block} & set(blocks)
        dummies = replace(factor, omitted=None)
        blocks = [
            block | {dummies} if block | {factor} in wider else block
            for block in blocks
            if block not in wider
        ]
    return blocks
