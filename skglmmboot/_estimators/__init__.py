"""The public estimators, a file each, and what they share.

Only this layer knows scikit-learn's conventions. An estimator keeps its fitted state
as builtins and arrays, and hands the layers below frozen records built from it.
"""
