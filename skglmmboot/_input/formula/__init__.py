"""R's formulas: from text to terms, and from columns to their values.

``parser`` splits off the left side and the random terms, and ``terms`` expands the
rest. Each expression is translated to Python over aliased columns, so no name or
category is ever code. The ``Encoder`` counts the features before it builds them, and
stores each as a product of coded expressions.

formulaic supplies splines, scales and contrast matrices, and the tests compare names
and coding with formulaic's. Its expansion is not used: that has no bound on size, and
gives booleans, ``%in%`` and a bracketed intercept other meanings than R does.
"""
