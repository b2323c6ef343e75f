"""What several messages say of a covariate that decides the treatment."""

CUTOFF = (
    "If a cutoff in a covariate decides who is treated, always or mostly, the design is a regression "
    "discontinuity. It needs a method of its own, such as the package rdrobust: no estimand of skeif "
    "fits it, and dropping the covariate would hide this message and leave the estimate confounded."
)
