"""Print a table of results as Markdown."""

import pandas as pd


def markdown(table: pd.DataFrame) -> str:
    def text(cell: object) -> str:
        if isinstance(cell, float):
            return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:#.3g}"
        return str(cell)

    lines = [list(table), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(text, line))} |" for line in lines)
