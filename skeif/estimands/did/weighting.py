"""`cohort_weighting_`: how each cohort's controls were weighted in its first treated cell."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from skeif.estimands.did.comparisons import GroupTime, Study


def cohort_weighting(sample: Study, weightings: Mapping[GroupTime, pd.DataFrame]) -> pd.DataFrame:
    """The cells' tables in one, with each unit's position in the user's table."""
    cells, long, carried = sample.layout.first_cells.values(), sample.long, sample.carried
    table = pd.concat([weightings[cell] for cell in cells], ignore_index=True)
    units = np.concatenate([cell.rows for cell in cells])
    cohort = np.repeat(np.arange(len(cells)), [len(cell.rows) for cell in cells])
    bases = np.array([cell.base for cell in cells])[cohort]
    groups = pd.Index(["controls", "cohort"], name="group")
    table["arm"] = table["arm"].cat.rename_categories(groups)
    table["row"] = units if sample.panel is None else sample.panel.rows[units, bases]
    filled = {}  # for each covariate with blanks, the column that says which rows were read for it
    if carried and sample.layout.covariates_read:
        for position in carried.sources:
            name = f"row of {carried.name(position)}"
            table[name] = carried.rows(position, units, bases, bases)
            filled[name] = long.schema.covariates[position]
    labels = pd.Index([sample.labels[cell.cohort] for cell in cells])
    names = pd.RangeIndex(len(sample)) if sample.panel is None else sample.panel.units
    table.index = pd.MultiIndex(
        [labels, names], [cohort, units], names=["cohort", "unit"], verify_integrity=False
    )
    roles = {role: long[role].name for role in ("unit", "time") if role in long}
    table.attrs = {"rows": len(long), "carried": filled, **roles}
    return table
