"""List a log's topics and fields, with their rates, ranges and gaps, and draw them."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from d3roc.cli.options import add_text_options, time_columns, with_flags
from d3roc.cli.output import print_table, say

if TYPE_CHECKING:
    from d3roc.data.inspection import Group

FORMATS = (
    "a ROS 1 or ROS 2 bag, MCAP (CDR, protobuf or JSON), ULog, ArduPilot .bin, MAVLink .tlog, MDF, "
    "HDF5, .mat, .npz, Parquet, Feather, JSON Lines, xlsx, CSV"
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("log", type=Path, metavar="LOG", help=f"one of: {FORMATS}")
    add("fields", nargs="*", metavar="PATH", help="only these topics or fields")
    add("--plot", type=Path, metavar="FILE", help="draw the fields that vary")
    add("--force", action="store_true", help="replace an existing figure")
    add_text_options(parser)


def run(options: argparse.Namespace) -> None:
    from d3roc.data import inspection
    from d3roc.data.formats.table import Query

    if options.plot and options.plot.resolve() == options.log.resolve():
        raise ValueError(f"{options.plot} is the log: choose another --plot")
    if options.plot and options.plot.exists() and not options.force:
        raise FileExistsError(f"{options.plot} exists: choose another --plot, or add --force")
    query = Query(None, time_columns(options), options.encoding, tuple(options.definitions))
    try:
        groups = inspection.inspect_log(options.log, query, options.time_unit, options.decimal)
    except ValueError as error:
        raise ValueError(with_flags(str(error))) from None
    if options.fields:
        groups = inspection.select(groups, options.fields, options.log)
    for group in groups:
        _print(group, lists_all=bool(options.fields))
    if options.plot:
        left_out = inspection.plot_groups(groups, options.plot)[1]
        rest = f" Name fields to see the other {left_out}." if left_out else ""
        say(f"\nSaved the figure to {options.plot}.{rest}")


def _print(group: "Group", lists_all: bool) -> None:
    from d3roc.data.inspection import varies

    rows, constant = [], 0
    for name, values in group.fields.items():
        known = values[~np.isnan(values)]
        # Covariances and other long arrays of constants would bury the rest.
        if not lists_all and name.endswith("]") and not varies(values) and len(group.fields) > 20:
            constant += 1
        elif len(known):
            rows.append([name, f"{len(known):,}", f"{known.min():.6g}", f"{known.max():.6g}"])
    if rows:
        print_table(_title(group), ["field", "values", "least", "greatest"], rows)
    else:
        say(f"\n{_title(group)}; no numbers")
    if group.remark:
        say(with_flags(f"It {group.remark}"))
    if constant:
        say(f"and {constant} constant elements of arrays")


def _title(group: "Group") -> str:
    title = f"{group.name}: {len(group.times):,} samples"
    if not group.clock:
        return f"{title}; name the clock with --time to see rates and gaps"
    if group.step > 0:
        gaps = group.gaps
        title += f" at {1 / group.step:.4g} Hz over {np.ptp(group.times):.1f} s; "
        title += f"{len(gaps)} gaps, up to {gaps.max():.3g} s" if len(gaps) else "no gaps"
    if backwards := int(np.sum(np.diff(group.times) < 0)):
        title += f"; {backwards} steps back in time"
    if group.stamp_lead is not None:
        return f"{title}; header stamps {group.stamp_lead:+,.3f} s from the recorder's clock"
    return f"{title}; time is {group.clock}"
