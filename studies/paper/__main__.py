"""Regenerate the paper's tables and figures: python -m studies.paper --out DIR [--quick]."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from studies.paper import direct, figures
from studies.paper.inversions import INVERSIONS, invert


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for the CSV and PNG files")
    parser.add_argument(
        "--quick",
        action="store_true",
        help="coarse figures, shorter searches, and the implicit scheme on 20 cells",
    )
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    step, implicit_cells, evaluations = (0.25, 20, 250) if options.quick else (0.05, 100, 2000)

    slopes, histories = direct.sensitivities(), {}
    tables = {
        "theorem": direct.theorem(),
        "table-1": direct.table_1(),
        "table-2": direct.table_2(),
        "table-3-rescored": direct.table_3_rescored(),
        "sensitivities": direct.sensitivity_sizes(slopes),
        "mass-balance": direct.mass_balance(),
    }
    for name, inversion in INVERSIONS.items():
        tables[name], histories[name] = invert(inversion, implicit_cells, evaluations)
    for name, table in tables.items():
        table.to_csv(options.out / f"{name}.csv")
        print(f"\n{name}\n{table.to_string(float_format='{:.5g}'.format, na_rep='')}")
    drawn = {
        "landscape": figures.landscape(step),
        "convergence": figures.convergence(histories),
        "sensitivities": figures.sensitivities(slopes),
    }
    for name, figure in drawn.items():
        figure.savefig(options.out / f"paper-{name}.png", dpi=80)


if __name__ == "__main__":
    main()
