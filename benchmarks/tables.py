"""Turn the benchmarks' records into Markdown tables, and put those into the manual."""

import re
import statistics
from collections import defaultdict
from pathlib import Path

Row = dict[str, object]
# The manual's tables that quote some of the targets' figures, and what those figures' labels match.
_EXCERPTS = {"planner": r"^(?!.*same slope).*`auto`"}


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def markdown(rows: list[Row]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([_cell(row.get(name, "")) for name in columns] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _add(rows: list[Row], new: Row) -> None:
    """A row that only brings further columns joins the one with the same first cell."""
    key = next(iter(new))
    for row in rows:
        if row[key] == new[key] and row.keys() & new.keys() == {key}:
            row.update(new)
            return
    rows.append(dict(new))


def _target_row(label: str, targets: list[dict]) -> Row:
    values, at_most, at_least = (
        [target["value"] for target in targets],
        targets[0]["at_most"],
        targets[0]["at_least"],
    )
    worst = min if at_most is None else max
    value = {"worst": worst, "mean": statistics.fmean, "geomean": statistics.geometric_mean}[
        targets[0]["over"]
    ](values)
    met = value >= at_least if at_most is None else value <= at_most
    limit = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    return {
        "figure": label,
        "target": limit,
        "measured": value,
        "cases": len(values),
        "met": "yes" if met else "**no**",
    }


def collect(records: list[dict]) -> dict[str, list[Row]]:
    tables, targets = defaultdict(list), defaultdict(list)
    for record in records:
        for name, row in record["rows"]:
            _add(tables[name], row)
        for target in record["targets"]:
            targets[target["label"]].append(target)
    tables["targets"] = [_target_row(*labelled) for labelled in targets.items()]
    for name, pattern in _EXCERPTS.items():
        rows = [row for row in tables["targets"] if re.search(pattern, str(row["figure"]))]
        tables[name] = [{column: row[column] for column in ("figure", "measured", "cases")} for row in rows]
    return dict(tables)


def update_pages(folder: Path, tables: dict[str, list[Row]]) -> None:
    """Rewrite what stands between `<!-- table: name -->` and `<!-- end -->`."""

    def fill(match: re.Match[str]) -> str:
        text = markdown(tables[match[1]]) if match[1] in tables else ""
        return f"<!-- table: {match[1]} -->\n{text}\n<!-- end -->"

    for page in folder.glob("*.md"):
        page.write_text(
            re.sub(r"<!-- table: (.+?) -->\n.*?<!-- end -->", fill, page.read_text(), flags=re.DOTALL)
        )
