"""The search for a row's nearest centres. `nearest` is the entrance, `distances` the definition.

`hamerly` searches few columns or few centres, and `yinyang` many of both. `narrow_ranks` and `ranks` find a
row's several nearest, and `uncompiled` a few rows' in NumPy. Mini-batch steps use `two_nearest`.

- The *definition* is the float64 distance that decides every label.
- The *filter* is a cheaper distance, a *score*, with a proven bound on its error. It rules out most centres,
  and the definition decides among any that it cannot tell apart.
- The *frame* is the filter's coordinates, (x - shift) * scale.
- A centre's *offset* is added to its squared distances. Its *drift* is how far it moved since the last
  search.
- A *code* is a value rounded to one byte, as a multiple of a step that each row or centre has for itself.
- A *panel* is PANEL centres, interleaved so that one vector holds the same columns of many of them.
- A *slot* is a centre's place in the panels. Slots past the last centre are padding.
- A *group*, in this package, is the centres of consecutive panels, for which a row keeps one bound.
- A *tile* is the few rows that are scored together.
"""
