"""Each model class of DoubleML beside its counterpart."""
