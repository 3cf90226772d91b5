"""Surveys that give a year's visits as totals: seen on so many of so many."""

from statespace.io.names import key
from statespace.io.remedies import toml
from statespace.io.tables import Column, Table

COLUMNS = (
    Column("detections", "count", required=False, missing=True, is_result=True),
    Column("visits", "count", required=False, missing=True),
)


def check(table: Table) -> None:
    """Check the totals, and derive ``occupied``. Totals that cannot serve are taken out."""
    frame = table.frame
    # Detections out of visits are no count of nests, even if a setting gives them as one.
    if key(table.headers.get("count", "")) == "detections" and "visits" in table:
        frame["detections"] = frame.pop("count")
    given = [column.name for column in COLUMNS if column.name in table]
    if not given:
        return
    if "count" not in table and "occupied" not in table:
        if "visit" in table and "visits" in table:
            remedy = table.setting('columns.visit = ""', 'duplicates = "sum"')
            raise table.error(
                "there are totals of visits, and also a column 'visit'. To add up each year's "
                f"totals, {remedy}."
            )
        if "visit" in table:  # a row a visit, with how many were detected on it
            frame["count"] = frame.pop("detections")
            given.remove("detections")
        elif "visits" not in table:
            most = max(int(frame["detections"].fillna(0).max()), 1)
            raise table.error(
                f"there are detections, but no column 'visits' to say out of how many. "
                f"{table.found} Add it."
                + (
                    table.where_to_find(COLUMNS[1])
                    or f" If every row had, for example, {most} visits, "
                    f"{table.setting(f'constants.visits = {most}')}."
                )
            )
    if len(given) < len(COLUMNS) or "visit" in table:
        _set_aside(table, given)
        return
    seen, visits = frame["detections"], frame["visits"]
    table.refuse(
        seen > visits,
        lambda row: (
            f"there are more detections ({row['detections']:g}) than visits ({row['visits']:g}). "
            "`detections` is on how many visits the species was seen. Correct one."
        ),
    )
    table.refuse(seen.notna() & visits.isna(), "the number of visits is missing. Fill it in.")
    detected = (seen > 0).astype(float).where(seen.notna() & (visits > 0))
    for name in ("count", "occupied"):
        if name in table:
            table.refuse(
                frame[name].notna() & detected.notna() & ((frame[name] > 0) != (detected == 1)),
                f"{name} and detections disagree on whether anything was seen. Correct one.",
            )
            table.refuse(
                frame[name].notna() & seen.isna(),
                f"there is a result in {name}, but no number of detections. Fill it in.",
            )
    if silent := (seen.isna() & (visits > 0)).sum():
        table.notices.append(f"{silent:,} rows have visits but no result, and count as unsurveyed.")
    frame["occupied"] = detected


def _set_aside(table: Table, names: list[str]) -> None:
    for name in names:
        del table.frame[name]
        notice = (
            f"The column {table.headers.get(name, name)!r} was not used. Totals of visits need "
            "both detections and visits, and no column visit."
        )
        if names == ["visits"] and "count" in table.headers and "visit" not in table:
            remedy = table.setting(f"columns.detections = {toml(table.headers['count'])}")
            notice += f" If the counts are of visits with a detection, {remedy}."
        table.notices.append(notice)
